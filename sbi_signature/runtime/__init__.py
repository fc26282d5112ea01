"""Threads, seeds, compilation and size limits: what every other part shares."""
