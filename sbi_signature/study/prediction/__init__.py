"""What the simulator would give, now that the observation is known."""
