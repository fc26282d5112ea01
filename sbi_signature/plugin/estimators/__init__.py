"""A fitted model as an sbi ratio estimator, and its file."""
