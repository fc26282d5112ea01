"""Judge a fit from the simulations at hand."""
