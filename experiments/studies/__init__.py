"""The kinds of experiment: what each measures in a row."""
