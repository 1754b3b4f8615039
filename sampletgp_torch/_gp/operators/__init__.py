"""Our `LinearOperator`s, and the way from their solves to a `System` and back through autograd.

`samplet` has the kernel matrix. `workspace` makes a `Request` of its tensors, `lazy` factors that
at the first use, and `systems` ties the result to the tensors, by the functions in `solves`.
"""
