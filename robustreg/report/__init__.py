"""Tables as plain data, and their renderers. Nothing here computes a statistic."""
