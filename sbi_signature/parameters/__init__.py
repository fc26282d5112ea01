"""Priors, and the map of theta to the space that the fits work in."""
