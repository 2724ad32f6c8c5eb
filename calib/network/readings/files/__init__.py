"""From the files of readings to their channels, as they are written there."""
