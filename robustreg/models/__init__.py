"""The public model classes. Each reads its arguments and chooses an estimator."""
