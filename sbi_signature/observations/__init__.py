"""What was measured, and how the same is taken from any run."""
