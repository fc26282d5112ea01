"""How much time and memory does it take? Run these with nothing else running."""
