"""Pictures of a fitted model. No other part of the package imports matplotlib."""
