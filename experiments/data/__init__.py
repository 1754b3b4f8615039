"""Data sets: synthetic functions, the Heaton temperatures, and tables in files."""
