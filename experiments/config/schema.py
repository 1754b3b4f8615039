"""The top level of a config: one class per kind of study."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from .base import Section
from .data import Data, SignalData
from .methods import Compressor, Optimizer, RegressionMethod, Thresholder
from .model import KernelName, Model, Training

Size = PositiveInt | Literal["all"]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]


class Limits(Section):
    seconds: PositiveFloat = 600.0
    memory_gb: PositiveFloat = 8.0


class Quick(Section):
    """What `--quick` runs: these sizes, the first seed, and training cut short."""

    sizes: list[PositiveInt] = Field(default=[400], min_length=1)
    steps: PositiveInt = 5
    test_size: PositiveInt = 500
    seconds: PositiveFloat = 600.0  # leaves the first row time to compile


class Rate(Section):
    """A line `N ** exponent` to draw beside the measured errors."""

    exponent: float
    label: str = "predicted"


class Published(Section):
    """Scores from the literature, shown beside ours."""

    label: str
    mae: float | None = None
    rmse: float | None = None
    crps: float | None = None
    interval_score: float | None = None
    coverage: float | None = None


class Study(Section):
    title: str
    description: str = ""
    sizes: list[Size] = Field(default=["all"], min_length=1)
    seeds: list[NonNegativeInt] = Field(default=[0], min_length=1)
    limits: Limits = Limits()
    quick: Quick = Quick()


class RegressionStudy(Study):
    study: Literal["regression"]
    data: Data
    model: Model = Model()
    training: Training = Training()
    methods: dict[Name, RegressionMethod] = Field(min_length=1)
    dense_up_to: NonNegativeInt = 5000
    variances: bool = True
    geometry: bool = False
    maps: bool = False
    rate: Rate | None = None
    published: list[Published] = Field(default_factory=list)
    choose_among: list[str] = Field(default_factory=list)

    @model_validator(mode="after")
    def _check_candidates(self) -> Self:
        for name in self.choose_among:
            if name not in self.methods or self.methods[name].type != "samplets":
                raise ValueError(f"choose_among: '{name}' is not a method of type \"samplets\"")
        return self

    @model_validator(mode="after")
    def _check_borrowed_fits(self) -> Self:
        trained: dict[str, RegressionMethod] = {}
        for name, method in self.methods.items():
            lender = getattr(method, "fit_from", None)
            if lender is None:
                trained[name] = method
            elif lender not in trained:
                raise ValueError(
                    f"methods.{name}.fit_from: '{lender}' must be a method above it that has no "
                    "fit_from itself"
                )
            elif (method.model or self.model) != (trained[lender].model or self.model):
                raise ValueError(f"methods.{name} needs the same model as '{lender}', its fit_from")
        return self


class OptimizationStudy(Study):
    study: Literal["optimization"]
    dimension: PositiveInt = 2
    batch_size: PositiveInt = 100
    rate: Rate | None = None
    methods: dict[Name, Optimizer] = Field(min_length=1)


class CompressionStudy(Study):
    study: Literal["compression"]
    kernel: KernelName = "matern32"
    lengthscale: PositiveFloat = 1.0
    methods: dict[Name, Compressor] = Field(min_length=1)


class SignalStudy(Study):
    study: Literal["signal"]
    data: SignalData
    keep: list[Annotated[float, Field(gt=0, le=1)]] = Field(default=[0.05], min_length=1)
    methods: dict[Name, Thresholder] = Field(min_length=1)


Config = RegressionStudy | OptimizationStudy | CompressionStudy | SignalStudy
