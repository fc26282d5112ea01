"""One prior, one observation and their runs: the core behind the trainers and `calibrate`."""
