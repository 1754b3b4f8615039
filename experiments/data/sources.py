"""From a config's `[data]` table to data sets of any size."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..config.data import Data, HeatonData, LatticeData, RastriginData, SignalData, TableData
from ..errors import InputError
from .dataset import Dataset, Floats, locate
from .heaton import heaton_data
from .synthetic import lattice_data, rastrigin_data
from .table import read_table

_MOST_DEFAULT_TEST_ROWS = 10_000


class Source(NamedTuple):
    """`draw(size, seed)` gives a problem; `available` is the largest size, if there is one."""

    draw: Callable[[int, int], Any]
    available: int | None = None


def open_source(data: Data, data_dir: Path) -> Source:
    match data:
        case RastriginData(dimension=dimension, noise_sd=noise_sd, test_size=test_size):
            return Source(lambda n, seed: rastrigin_data(n, dimension, noise_sd, test_size, seed))
        case LatticeData(noise_sd=noise_sd, quadrature=quadrature):
            return Source(lambda n, seed: lattice_data(n, noise_sd, seed, quadrature))
        case HeatonData():
            whole = heaton_data(data.variant, data_dir)
            return Source(whole.subsample, len(whole.train_y))
        case TableData():
            return _table_source(data, data_dir)


def read_columns(data: TableData | SignalData, data_dir: Path) -> tuple[Floats, Floats]:
    """The `(N, d)` inputs and `(N,)` targets of a table; prints what was read and dropped."""
    path = locate(data.file, data_dir, data.published)
    columns = [*data.inputs, data.target]
    table = read_table(
        path,
        columns,
        encoding=data.encoding,
        decimal=data.decimal,
        max_unpacked_mb=data.max_unpacked_mb,
    )
    if name := table.time_columns.get(len(data.inputs)):
        raise InputError(
            f"{path}: the target {name!r} holds dates or times, which only an input may. Choose a "
            "column of numbers as data.target."
        )
    print(f"{path.name}: {table.summary()}")
    return table.values[:, :-1], table.values[:, -1]


def _table_source(data: TableData, data_dir: Path) -> Source:
    x, y = read_columns(data, data_dir)
    test_size = data.test_size or min(max(len(y) // 10, 1), _MOST_DEFAULT_TEST_ROWS)
    if len(y) < test_size + 2:
        raise InputError(
            f"{data.file} has {len(y)} usable rows, too few to hold out {test_size} and train on "
            "the rest. Lower data.test_size or add rows."
        )

    def draw(size: int, seed: int) -> Dataset:
        order = np.random.default_rng(seed).permutation(len(y))
        return Dataset.observed(x, y, order[test_size : test_size + size], order[:test_size])

    return Source(draw, len(y) - test_size)
