"""From the columns of a table to the quantities of a measurement, in SI."""
