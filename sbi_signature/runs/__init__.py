"""One store of the runs, the folder that keeps them, and the workers that make them."""
