"""The EPANET model: its input file, the engine that solves it, and its sensitivities."""
