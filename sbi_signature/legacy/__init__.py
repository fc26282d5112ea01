"""What only old files and pickles need. Nothing but their loaders imports this folder.

A model that retires moves here with its tag and the code that evaluates it, and without
the code that fits it. `moved.offer_old_names` imports it, which makes its tag known.
"""
