"""The `[methods.NAME]` tables: one class per type of method."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from sampletgp_torch import Compression

from .base import Section
from .model import Model, Training


class Method(Section):
    """Keys of every method. They decide which rows exist, and not what is in them."""

    label: str | None = None
    max_size: PositiveInt | None = None
    seconds: PositiveFloat | None = None


class Regression(Method):
    """A regression method; its own `model` and `training` keys replace the config's."""

    model: Model | None = None
    training: Training | None = None


class Samplets(Regression):
    type: Literal["samplets"]
    compression: Compression = Compression()
    prediction_compression: Compression | None = None
    trace: Literal["auto", "exact", "stochastic"] = "auto"


class Exact(Regression):
    type: Literal["cholesky", "cg"]


class Kiss(Regression):
    type: Literal["kiss"]
    grid_size: PositiveInt | None = None


class Sgpr(Regression):
    type: Literal["sgpr"]
    inducing: PositiveInt = 500


class Svgp(Regression):
    type: Literal["svgp"]
    inducing: PositiveInt | None = None
    batch_size: PositiveInt = 1024


class Vecchia(Regression):
    type: Literal["vecchia"]
    neighbors: PositiveInt = 20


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
