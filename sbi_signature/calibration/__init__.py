"""The loop that spends a budget of runs on one observation, and its result."""
