"""The simulators, measures and grids that the benchmarks share. None is a command."""
