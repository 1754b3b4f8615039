"""A script that fails if training or prediction allocates an N x N or N x M matrix.

It runs in a process of its own, because `import botorch` changes GPyTorch's settings for good.
"""

import contextlib
import importlib
import sys
import tracemalloc

import gpytorch
import linear_operator
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch.utils._python_dispatch import TorchDispatchMode

SIZE, MANY = 9000, 200_000
MOST_BYTES = 8 * SIZE**2 // 2


class LargestTensor(TorchDispatchMode):
    """`tracemalloc` sees NumPy's memory, but not torch's."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor):
            self.largest = max(self.largest, out.untyped_storage().nbytes())
        return out


@contextlib.contextmanager
def bounded_memory(most_tensor_bytes=MOST_BYTES // 4):
    tracemalloc.start()
    with LargestTensor() as mode:
        yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < MOST_BYTES, peak
    assert mode.largest < most_tensor_bytes, mode.largest


def global_state():
    classes = (gpytorch.distributions.MultivariateNormal, linear_operator.LinearOperator)
    switches = [*vars(gpytorch.settings).values(), *vars(linear_operator.settings).values()]
    attributes = [dict(vars(kind)) for kind in (*classes, *switches) if isinstance(kind, type)]
    return attributes, torch.get_default_dtype(), torch.get_num_threads()


def refuse(*args, **kwargs):
    raise AssertionError("An iterative solver was called.")


def main(with_botorch):
    before = global_state()
    importlib.import_module("sampletgp_torch")
    assert global_state() == before
    assert "botorch" not in sys.modules
    if with_botorch:
        importlib.import_module("botorch")
    from gp.helpers import PlainGP, data, log_likelihood

    from sampletgp_torch import SampletGP, SampletKernel

    linear_operator.utils.linear_cg = linear_operator.utils.lanczos.lanczos_tridiag = refuse
    x, y = data(SIZE, dim=1)
    own = PlainGP(x, y, ScaleKernel(SampletKernel(MaternKernel())))
    ready = SampletGP(x, y)
    with LargestTensor():  # loads modules and compiled code, which is slow under tracing
        log_likelihood(ready).backward()

    for model in (own, ready):
        stock = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
        with bounded_memory():
            log_likelihood(model).backward()
            if with_botorch and model is own:
                with pytest.raises(RuntimeError, match="use SampletMarginalLogLikelihood"):
                    stock(model(x), y)
            else:
                stock(model(x), y).backward()
        model.eval()
        test = data(MANY if model is ready and not with_botorch else SIZE, dim=1, seed=1)[0]
        with bounded_memory(), torch.no_grad(), gpytorch.settings.fast_pred_var():
            posterior = model.likelihood(model(test))
            assert posterior.variance.min() > model.likelihood.noise
            with pytest.raises(RuntimeError, match=r"Use `\.variance`"):
                posterior.covariance_matrix.sum()

    with bounded_memory(), torch.no_grad():
        assert ready(x / 2).sample().isfinite().all()
    candidates = torch.rand(64, 1, 1, dtype=torch.float64, requires_grad=True)
    with bounded_memory(most_tensor_bytes=8 * SIZE * 64 * 2):
        fantasy = ready.get_fantasy_model(candidates, torch.randn(4, 64, 1, dtype=torch.float64))
        fantasy.to(x)(torch.rand(64, 1, 1, dtype=torch.float64)).mean.sum().backward()
    assert ready.diagnostics.method == "samplet"


if __name__ == "__main__":
    main(with_botorch="botorch" in sys.argv)
