"""The interpretation of a sheet's tables as measurements.

`choice` selects the tables to read. For each table, `routes` finds the sets of columns that make a
measurement, `specification` adds the labelled cells and the flags, `questions` checks that nothing
is missing, and `measure` reads the columns. `conflicts` and `description` report on the result, and
`view` prepares it for display.
"""
