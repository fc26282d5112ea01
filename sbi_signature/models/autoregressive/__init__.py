"""The autoregressive likelihood: the density of each value, given theta and the past."""
