"""Kernel matrices as `LinearOperator`s, and the autograd functions behind them."""
