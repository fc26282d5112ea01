"""Read, check and scale time series."""
