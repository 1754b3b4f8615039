"""The Laplace approximation, for targets that are not Gaussian.

With `g` and `−W` the first two derivatives of `log p(y | f)`, the data act near `f` like Gaussian
pseudo-targets `f + g / W` with the pseudo-noise `D = 1 / W`. At the posterior's mode, that
regression is the approximation. `density` expands a likelihood, `mode` finds the mode, `evidence`
gives the marginal likelihood there, and predictions are those of the regression.

Student-t noise is not log-concave. `student` gives it a positive `W`, and `reweighting` a search.
"""
