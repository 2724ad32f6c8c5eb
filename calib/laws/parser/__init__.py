"""The parser of column formulas and typed friction formulas. It executes nothing."""
