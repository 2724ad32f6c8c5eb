"""Each logger's readings over time: its clock, its faults, and what it drives."""
