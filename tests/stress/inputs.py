"""The likelihood's gradient in training inputs that move. Importing this adds its route."""

import copy

import torch

from .draws import log_uniform
from .routes import _STEP, _step_errors, route, step


def _dense_in_points(dense):
    """`(N, columns)` gradient of the log likelihood per point."""
    dense.inverse  # noqa: B018  (the copy then shares it)
    twin = copy.copy(dense)
    vars(twin).pop("gradient", None)
    twin.prior = copy.copy(dense.prior)
    twin.prior.x = dense.prior.x.clone().requires_grad_()
    twin.gradient  # noqa: B018  (runs the backward pass)
    return twin.prior.x.grad / len(dense.y)


@route("training", share=0.6)
def moving_inputs(trial, rng):
    """A step after one from which the points have moved, smoothly or each by itself."""
    problem = trial.problem
    own = problem.x[:, : problem.dimension]
    extent = own.amax(0) - own.amin(0)
    unit = (own - own.amin(0)) / extent.where(extent > 0, 1.0)
    frequencies = torch.tensor(rng.normal(size=(problem.dimension, 6))) * 3
    waves = torch.sin(unit @ frequencies + torch.tensor(rng.uniform(0, 7, 6)))
    is_smooth = rng.random() < 0.6
    motion = waves[:, : len(extent)] if is_smooth else torch.tensor(rng.normal(size=own.shape))
    earlier = problem.x.clone()
    moved = own + log_uniform(rng, 1e-6, 0.03) * extent * motion
    earlier[:, : problem.dimension] = moved.clamp(own.amin(0), own.amax(0))

    def two_steps(model):
        for points in (earlier, problem.x):
            trial.forget_inaccuracy()
            leaf = points.clone().requires_grad_()
            model.set_train_data(leaf, problem.y, strict=False)
            answer = step(model)
        return answer, leaf.grad[:, : problem.dimension]

    answer, found = trial.run(two_steps, choleskys=_STEP, repeats=4)
    exact = _dense_in_points(trial.dense)[:, : problem.dimension]
    miss, exact = (found - exact) * extent.max(), exact * extent.max()
    # A derivative in a point has the rounding of one in a lengthscale, over a short length.
    rounding = 1e4 * trial.dense.value_rounding + 1e-12
    in_warp = max(0.01 * (waves.T @ exact).norm().item(), 1e-4) + rounding
    return _step_errors(answer, trial.dense) | {
        "inputs": miss.norm().item() / (0.05 * exact.norm().item() + rounding),
        "warp": (waves.T @ miss).norm().item() / in_warp,
    }
