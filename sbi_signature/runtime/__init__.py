"""What every other part shares: threads, seeds, factorisations, files, pickles and limits."""
