"""A scikit-learn estimator. No other part of the package imports scikit-learn."""
