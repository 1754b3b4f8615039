"""`examples/distributed.py` at a small size, in a process group that is there already."""

import runpy
import sys
from pathlib import Path

import numpy as np
from launch import on_ranks
from matplotlib import image

SCRIPT = Path(__file__).parents[2] / "examples" / "distributed.py"


def run(rank):
    sys.argv = [SCRIPT.name, "--size", "300", "--output", f"rank{rank}.png"]
    found = runpy.run_path(str(SCRIPT), run_name="__main__")
    assert found["model"].covar_module._ranks.size == 2
    return found["mean"], found["y"]


def main():
    (mean, truth), (other, _) = on_ranks(run, 2)
    assert np.array_equal(mean, other) and (mean - truth).std() < 0.6 * truth.std()
    assert image.imread("rank0.png").std() > 0.1 and not Path("rank1.png").exists()
    print("the example's picture is there")
