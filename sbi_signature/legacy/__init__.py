"""What only old files and pickles need. Only the package's `__init__` imports it.

A model that retires moves here with its tag and the code that evaluates it, and without
the code that fits it. `moved.offer_old_names` imports it, which makes its tag known.
"""
