"""The `[data]` table: one class per source."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from .base import Section

# A column's name, or the names that it has in different releases of a file.
Column = str | Annotated[list[str], Field(min_length=1)]
Quadrature = Literal["trapezoid", "sobol"]

MAX_UNPACKED_MB = 250.0  # several million rows, and gigabytes of memory while they are parsed


class RastriginData(Section):
    source: Literal["rastrigin"]
    dimension: PositiveInt
    noise_sd: NonNegativeFloat = 1.0
    test_size: PositiveInt = 1000


class LatticeData(Section):
    source: Literal["lattice"]
    noise_sd: NonNegativeFloat = 0.0
    quadrature: Quadrature = "trapezoid"


class HeatonData(Section):
    source: Literal["heaton"]
    variant: Literal["satellite", "simulated"]


class TableFile(Section):
    file: str
    published: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    max_unpacked_mb: PositiveFloat = MAX_UNPACKED_MB


class TableData(TableFile):
    source: Literal["table"]
    inputs: list[Column] = Field(min_length=1)
    target: Column
    test_size: PositiveInt | None = None


class SignalData(TableFile):
    inputs: list[Column] = Field(min_length=1)
    target: Column


Data = Annotated[
    RastriginData | LatticeData | HeatonData | TableData, Field(discriminator="source")
]
