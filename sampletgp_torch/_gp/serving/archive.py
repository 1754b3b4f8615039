"""Named arrays in an uncompressed `.npz` file, whose members each have a checksum."""

import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..._native.files import replacing

_CONTENTS = "contents"  # the other arrays' names, as the archive's own list has no checksum


def write(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in {_CONTENTS: np.array(list(arrays)), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return {
                    name: _member(archive, name) for name in _member(archive, _CONTENTS).tolist()
                }
        except MemoryError:
            raise
        except Exception as error:  # damage shows as many kinds, from both libraries
            raise ValueError(
                f"{path} is not a file of save_posterior, or is damaged or cut short. Copy it "
                "again, or save the posterior anew."
            ) from error


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # the checksum is compared only at the member's end
            raise ValueError(f"{name} is longer than its shape.")
    return array
