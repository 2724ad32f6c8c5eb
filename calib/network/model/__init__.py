"""The EPANET model: its file, and the engine that solves it."""
