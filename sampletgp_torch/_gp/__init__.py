"""The adapter to GPyTorch: its kernel, operator, likelihood and model, on top of a `System`.

`kernel` wraps a GPyTorch kernel, and `kernels` translates it into a function on arrays. The wrapper
returns the operator of `operators.samplet`, which turns its tensors into a `Request`
(`operators.workspace`) and gives the factored system to autograd (`operators.solves`).
"""
