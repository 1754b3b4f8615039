"""Open faults, by seed and route. They are listed apart and do not fail the search."""

KNOWN = {}
