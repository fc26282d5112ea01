"""One reader, from any input to one labelled, masked array, and what selects from it.

1. `converting` keeps an input as a `Table`, with no roles yet.
2. `guessing` gives each column of an observation and its runs one role, in a `Vocabulary`.
3. `reading` makes the array, in which every row with a value has a cell.
4. `refusals` and `timing` refuse a guess that the runs do not bear out.
5. `placing` lays the result on the runs, as an `Observation` that takes values from each.

`matching` joins steps 2 to 5, and `selecting` repeats them as runs come in. Without an
observation, `whole` reads all of each run.
"""
