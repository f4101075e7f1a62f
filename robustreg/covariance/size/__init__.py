"""The size check: whether a test has too few effective clusters or observations to keep its nominal size."""
