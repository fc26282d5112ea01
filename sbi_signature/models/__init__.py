"""What is fitted to the runs. A model gives the log ratio, and is what a saved file holds."""
