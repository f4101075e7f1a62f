"""What `fit` returns: the results classes, with their statistics, headers, predictions and saved keys."""
