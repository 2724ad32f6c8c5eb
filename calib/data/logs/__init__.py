"""Prepare a station's log: pair its readings in time, and screen them for a logger's faults."""
