"""Noise whose density the user writes."""
