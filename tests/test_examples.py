"""Each example, at a small size, predicts what it held out and saves a picture."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from gp.helpers import host_settings
from matplotlib import pyplot

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture
def run(monkeypatch, tmp_path):
    """`run(name, size)` gives the script's variables. It sees the settings of its own process."""

    def variables(name, size):
        picture = tmp_path / "picture.png"
        monkeypatch.setattr(sys, "argv", [name, "--size", str(size), "--output", str(picture)])
        with host_settings(botorch="botorch" in name):
            found = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert pyplot.imread(picture).std() > 0.1
        return found

    pyplot.switch_backend("agg")
    yield variables
    pyplot.close("all")


def test_raster_gaps(run):
    found = run("raster_gaps", 256)
    cloudy, filled = found["cloudy"], found["filled"]
    assert filled.where(cloudy.notnull()).identical(cloudy) and filled.notnull().all()
    assert found["rmse"] < 0.6 * found["truth"].std()
    masked = np.ma.masked_equal(cloudy.fillna(-9999).to_numpy().astype(np.int16), -9999)
    same, deviation = found["fill_gaps"](masked)
    assert (np.abs(same - filled.to_numpy()) <= 0.1 * deviation).all()


def test_covariates(run):
    alone, with_covariates = run("covariates", 150)["scores"]
    assert with_covariates < 0.95 * alone


def test_cokriging(run):
    alone, together = run("cokriging", 150)["scores"]
    assert together < 0.85 * alone


def test_seasonal(run):
    found = run("seasonal", 260)
    unchanged = found["future"] - found["past"].iloc[-1]
    assert found["rmse"] < 0.7 * np.sqrt(np.mean(unchanged**2)) and found["coverage"] > 0.8


def test_classification(run):
    assert run("classification", 150)["accuracy"] > 0.75  # 56% of the cells are land


def test_botorch_loop(run):
    found = run("botorch_loop", 100)
    heights = found["height"](found["x"])
    assert heights[100:].median() > heights[:100].quantile(0.9)


def test_the_readme_lists_every_example():
    readme = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert not [script.name for script in EXAMPLES.glob("*.py") if script.name not in readme]
