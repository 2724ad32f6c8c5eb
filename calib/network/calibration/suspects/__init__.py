"""Faults that may explain the readings better than roughness: a valve, or a source."""
