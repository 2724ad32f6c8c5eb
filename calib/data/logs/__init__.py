"""Logs of a station: readings paired in time, and the faults that loggers are prone to."""
