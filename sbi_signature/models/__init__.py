"""Fit ratio models to simulations."""
