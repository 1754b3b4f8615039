"""Saving a model's posterior, so that another process answers without factoring.

    identity   what a posterior is for, and the first difference between two such records
    snapshot   a model's posterior as named arrays, and back
    archive    those arrays in a file

`docs/serving.md` specifies the format.
"""

import os
from pathlib import Path

from torch import nn

from ..sharing import ranks_of
from . import archive
from .snapshot import require_servable, restore_snapshot, take_snapshot

__all__ = ["load_posterior", "restore_snapshot", "save_posterior", "take_snapshot"]


def save_posterior(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write what predictions need beyond the model's data and its `state_dict`.

    It puts the model in eval mode, and first prepares whatever no prediction has needed yet. The
    file holds no pickle, and replaces an earlier one only once it is complete. It contains the
    training data. Under `distribute` every rank calls this, and rank 0 writes.

    Args:
        model: A `SampletGP`, a `SampletLaplaceGP`, or any `ExactGP` with a `SampletKernel`.
        path: A file in an existing folder. It is a NumPy `.npz` archive, whatever its name.
    """
    require_servable(model)
    path, ranks = Path(path), ranks_of(model)
    with ranks.together("save_posterior"):
        if not ranks.rank and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError(f"path must be a file in an existing folder, not {path}.")
    with ranks.together("save_posterior"):
        arrays = take_snapshot(model)
        if not ranks.rank:
            archive.write(path, arrays)


def load_posterior(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Put the model in eval mode with a saved posterior, so that it predicts without factoring.

    Load the `state_dict` first: like GPyTorch's caches, the posterior is dropped by `train`,
    `set_train_data` and `load_state_dict`. Under `distribute` every rank reads the file.

    Args:
        model: With the data and the hyperparameters of the one that was saved.
        path: A file of `save_posterior`.

    Raises:
        ValueError: If the file is damaged, has a newer format, or is for another model. The
            message says what differs, and the model is left as it was.
    """
    require_servable(model)
    ranks = ranks_of(model)
    with ranks.together("load_posterior"):
        arrays = archive.read(Path(path))
    restore_snapshot(model, arrays, f"The posterior in {path}")
