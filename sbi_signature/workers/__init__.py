"""Call the user's simulator: here, in child processes, or on an executor.

Only `pool` and `executors` import from the rest of this package, so a child process starts
without torch and sbi.
"""
