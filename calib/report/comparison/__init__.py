"""The reports that rank laws on data, and that compare one law with another."""
