"""The user's data: a snapshot of the table, its columns as numbers or label codes, and the values of each role."""
