"""Amplitude, range and noise that vary with the inputs.

`kernel` and `noise` take any torch module for them, and `smooth` has ready-made ones with a prior.
`grid`, `variances` and `ranges` fit those in few evaluations, for `SampletRegressor`.
"""
