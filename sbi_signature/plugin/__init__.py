"""The front for sbi: trainers, the estimator and its file, and posteriors."""
