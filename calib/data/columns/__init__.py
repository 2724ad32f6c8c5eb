"""The meaning of a table's columns: the role, the unit and the values of each."""
