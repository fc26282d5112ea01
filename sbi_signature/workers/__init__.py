"""Call the user's simulator: here, in child processes, or on an executor.

`reach`, `streams`, `job` and `child` import nothing of this package but each other, so a
child process starts without torch and sbi.
"""
