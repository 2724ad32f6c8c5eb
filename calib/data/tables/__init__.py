"""Read files into grids of cells, and find the tables in those grids."""
