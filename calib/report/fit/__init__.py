"""The text, the figures and the report of one fit of a pipe or a fitting."""
