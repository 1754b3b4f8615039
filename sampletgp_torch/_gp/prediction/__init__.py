"""The posterior: its mean, its covariance and its sample paths, on one shared factor."""
