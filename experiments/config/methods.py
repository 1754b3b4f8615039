"""The `[methods.NAME]` tables: one class per type of method."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from sampletgp_torch import Compression

from .base import Section
from .model import Model, Training

PredictionType = Literal[
    "order_obs_first_cond_obs_only",
    "order_obs_first_cond_all",
    "latent_order_obs_first_cond_obs_only",
    "latent_order_obs_first_cond_all",
    "order_pred_first",
]


class Method(Section):
    """Keys of every method. They decide which rows exist, and not what is in them."""

    label: str | None = None
    description: str = ""
    max_size: PositiveInt | None = None
    seconds: PositiveFloat | None = None


class Regression(Method):
    """A regression method; its own `model` and `training` keys replace the config's."""

    model: Model | None = None
    training: Training | None = None


class Borrowing(Regression):
    """With `fit_from` it does not train, but predicts at the estimates of that method's row."""

    fit_from: str | None = None


class Samplets(Borrowing):
    type: Literal["samplets"]
    compression: Compression = Compression()
    prediction_compression: Compression | None = None
    trace: Literal["auto", "exact", "stochastic"] = "auto"


class Exact(Regression):
    type: Literal["cholesky", "cg"]


class Kiss(Regression):
    type: Literal["kiss"]
    grid_size: PositiveInt | None = None
    preconditioner_size: NonNegativeInt = 0


class Sgpr(Regression):
    type: Literal["sgpr"]
    inducing: PositiveInt = 500


class Svgp(Regression):
    type: Literal["svgp"]
    inducing: PositiveInt | None = None
    batch_size: PositiveInt = 1024


class Vecchia(Borrowing):
    """Keys that are left out take GPBoost's defaults."""

    type: Literal["vecchia"]
    gp_approx: Literal["vecchia", "full_scale_vecchia"] = "vecchia"
    neighbors: PositiveInt | None = None
    num_ind_points: PositiveInt | None = None
    vecchia_pred_type: PredictionType | None = None
    num_neighbors_pred: PositiveInt | None = None

    @model_validator(mode="after")
    def _check_approximation(self) -> Self:
        if self.num_ind_points and self.gp_approx == "vecchia":
            raise ValueError('num_ind_points needs gp_approx = "full_scale_vecchia"')
        return self


class Celerite(Regression):
    type: Literal["celerite"]


class Fmca(Regression):
    type: Literal["fmca"]
    degree: NonNegativeInt = 7
    eta: PositiveFloat = 1.0
    threshold: NonNegativeFloat = 1e-4


RegressionMethod = Annotated[
    Samplets | Exact | Kiss | Sgpr | Svgp | Vecchia | Celerite | Fmca, Field(discriminator="type")
]


class Optimizer(Method):
    gamma: float = Field(ge=0, le=1)
    compression: Compression = Compression()


class Compressor(Method):
    compression: Compression
    noise: NonNegativeFloat = 0.0


class Thresholder(Method):
    degree: NonNegativeInt
