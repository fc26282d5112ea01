"""sbi's append, train and build_posterior: ours, the baselines, and plugins."""
