"""One reader, from any input to one labelled, masked array, and what selects from it.

`converting` keeps an input as a `Table`, `roles` gives each column its role, and `reading`
makes the array. `matching` settles the roles from an observation and its runs.
"""
