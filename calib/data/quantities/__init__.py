"""The conversion of a table's columns and labelled cells to measured quantities in SI."""
