"""The estimation sample: which rows a fit uses, with counts of the dropped rows and the levels of each factor."""
