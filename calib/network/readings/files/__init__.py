"""The readers that split each form of table into channels, with the values as written."""
