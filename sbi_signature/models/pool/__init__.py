"""The pool that weights the ratio and the likelihoods on held-out runs."""
