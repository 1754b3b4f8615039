"""Predicting targets that the model is not shown: one at a time, or fold by fold."""
