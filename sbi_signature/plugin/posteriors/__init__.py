"""sbi's potentials and posteriors, for our estimators."""
