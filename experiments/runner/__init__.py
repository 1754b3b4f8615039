"""Run the rows of a study in capped processes, and keep their results."""
