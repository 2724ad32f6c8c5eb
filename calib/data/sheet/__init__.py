"""From the tables of a sheet to measurements, and the questions that remain."""
