"""The `[model]` and `[training]` tables, which every regression method obeys."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from .base import Section

KernelName = Literal["matern12", "matern32", "matern52", "rbf"]
Bounds = tuple[PositiveFloat, PositiveFloat]


class Term(Section):
    """One summand of the covariance. Values left out start from the data."""

    kernel: KernelName = "matern52"
    ard: bool = False
    lengthscale: PositiveFloat | None = None
    outputscale: PositiveFloat | None = None


class Model(Section):
    """A Gaussian process; all values are in the units that the scaling options leave."""

    terms: list[Term] = Field(default=[Term()], min_length=1)
    mean: Literal["constant", "linear"] | float = "constant"
    noise: PositiveFloat | None = None
    learn_noise: bool = True
    lengthscale_bounds: Bounds | None = None
    outputscale_bounds: Bounds | None = None
    noise_bounds: Bounds | None = None
    standardize_inputs: bool = False
    standardize_targets: bool = True

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        starts = {
            "lengthscale": [term.lengthscale for term in self.terms],
            "outputscale": [term.outputscale for term in self.terms],
            "noise": [self.noise],
        }
        for name, values in starts.items():
            bounds = getattr(self, f"{name}_bounds")
            if bounds and not all(v is not None and bounds[0] < v < bounds[1] for v in values):
                raise ValueError(f"give a {name} strictly inside {name}_bounds = {list(bounds)}")
        if not self.learn_noise and self.noise is None:
            raise ValueError("learn_noise = false needs a value for noise")
        return self


class Training(Section):
    """`fixed` trains nothing, `adam` takes `steps` steps, `converge` stops within `seconds`."""

    protocol: Literal["fixed", "adam", "converge"] = "converge"
    steps: PositiveInt | None = None
    learning_rate: PositiveFloat = 0.1
    seconds: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.protocol == "adam" and self.steps is None:
            raise ValueError('protocol = "adam" needs a number of steps')
        return self
