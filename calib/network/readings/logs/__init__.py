"""Each logger's readings over time: their clock, their faults, and the boundaries they set."""
