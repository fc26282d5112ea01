"""Likelihoods of the series itself, which every step of every run trains."""
