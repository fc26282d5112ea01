"""Call the user's simulator: here, in child processes, or on an executor.

All but `pool` import nothing of this package but each other and `runtime/pickling.py`, so a
child process starts without torch and sbi.
"""
