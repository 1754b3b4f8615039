"""Every config that needs no outside data runs at its quick size, through to the report."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from experiments import demo
from experiments.cli import BAD_INPUT, main

CONFIGS = Path(__file__).parents[2] / "configs"


def run(config, tmp_path, *flags):
    """The finished rows. Only a missing optional peer may keep a row from finishing."""
    path = CONFIGS / f"{config}.toml" if isinstance(config, str) else config
    assert main([str(path), "--quick", "--results", str(tmp_path), *map(str, flags)]) == 0
    (stored,) = tmp_path.glob("*/results.json")
    rows = json.loads(stored.read_text())
    assert [row["message"] for row in rows if row["status"] not in ("ok", "unavailable")] == []
    if not any(row["status"] == "ok" for row in rows):
        pytest.skip(rows[0]["message"])
    page = next(stored.parent.glob("*.md")).read_text(encoding="utf-8")
    pictures = list(stored.parent.glob("*.png"))
    assert pictures and all(f"({picture.name})" in page for picture in pictures)
    assert str(tmp_path) not in page
    return {(row["method"], row["size"]): row["values"] for row in rows if row["status"] == "ok"}


@pytest.mark.parametrize("config", sorted(path.stem for path in CONFIGS.glob("rastrigin-*.toml")))
def test_rastrigin(config, tmp_path):
    """The quick size is below the default `dense_below`, where samplets would be dense too."""
    header = "[methods.samplets]\n"
    text = (CONFIGS / f"{config}.toml").read_text(encoding="utf-8")
    compressed = tmp_path / f"{config}.toml"
    compressed.write_text(text.replace(header, f"{header}compression.dense_below = 0\n"), "utf-8")
    rows = run(compressed, tmp_path)
    assert all(values["relative_error"] < 0.4 for values in rows.values())
    ours = rows["samplets", 400]
    assert ours["path"] == "samplet"
    assert 1e-9 < ours["dense_mean_gap"] < 0.1  # above rounding, so entries were dropped
    assert ours["dense_variance_gap"] < 0.02


@pytest.mark.parametrize("config", ["convergence-interpolation", "convergence-regression"])
def test_convergence(config, tmp_path):
    rows = run(config, tmp_path)
    errors = {key: values["relative_error"] for key, values in rows.items()}
    assert errors["cholesky", 216] < errors["cholesky", 64]
    assert errors["samplets", 216] == pytest.approx(errors["cholesky", 216], rel=0.02)
    assert rows["samplets", 216]["path"] == "samplet"
    assert rows["samplets", 216]["mesh_ratio"] == pytest.approx(3**0.5, rel=0.03)


def test_compression(tmp_path):
    rows = run("compression", tmp_path)
    assert all(0 < values["matrix_error"] < 1e-3 for values in rows.values())
    assert rows["thresholded", 900]["density"] < rows["admissible", 900]["density"] < 1


@pytest.mark.parametrize(
    ("config", "methods"),
    [("ackley", ["samplets", "exact-plain"]), ("ackley-long", ["samplets-plain"])],
)
def test_ackley(config, methods, tmp_path):
    rows = run(config, tmp_path, "--only", *methods)
    assert len(rows) == len(methods)
    assert all(0 <= values["best_regret"] < 2 for values in rows.values())


def test_signal(tmp_path):
    t = np.arange(4000) / 360
    np.savetxt(
        tmp_path / "wave.csv", np.c_[t, np.sin(3 * t) + (t > 5)], delimiter=",", header="t_s,mv"
    )
    rows = run("signal", tmp_path, "--data-file", tmp_path / "wave.csv", "--only", "degree-[03]")
    assert rows["degree-3", 4000]["error_at_0.05"] < rows["degree-0", 4000]["error_at_0.05"] / 100


def test_own_table_with_maps_and_a_choice_of_model(tmp_path, capsys):
    x = np.random.default_rng(0).uniform(0, 1000, (200, 2))
    lines = [f"{a:.2f};{b:.2f};{np.sin(a / 200) + b / 500:.4f}".replace(".", ",") for a, b in x]
    text = "\n".join(["Survey", "Easting;Northing;Depth", *lines, "1;2;"])
    (tmp_path / "measurements.csv").write_text(text, encoding="utf-16")
    config = tmp_path / "mine.toml"
    config.write_text(
        'maps = true\nchoose_among = ["rough", "samplets"]\n'
        + (CONFIGS / "own-table.toml").read_text(encoding="utf-8")
        + '[methods.rough]\ntype = "samplets"\nmodel.terms = [{ kernel = "matern12" }]\n'
    )
    rows = run(config, tmp_path, "--data-dir", tmp_path, "--publish", tmp_path / "site")
    assert "read 200 rows; dropped 1 with a missing value" in capsys.readouterr().out
    assert rows["samplets", 180]["rmse"] < 0.05
    assert "training data: **Samplets**" in (tmp_path / "site/mine-quick.md").read_text("utf-8")
    assert (tmp_path / "site/mine-quick-maps.png").exists()


@pytest.mark.parametrize(
    ("config", "source"),
    [
        ("heaton-satellite", "finnlindgren"),
        ("medicare-2d", "data.cms.gov"),
        ("signal", "physionet"),
    ],
)
def test_missing_file_says_where_it_is_published(config, source, tmp_path, capsys):
    assert main([str(CONFIGS / f"{config}.toml"), "--data-dir", str(tmp_path)]) == BAD_INPUT
    assert source in capsys.readouterr().err


def test_demo(tmp_path, capsys, monkeypatch):
    x, elevation = demo.load_terrain()
    corner = x.reshape(*elevation.shape, 2)[-60:, :60].reshape(-1, 2), elevation[-60:, :60]
    monkeypatch.setattr(demo, "load_terrain", lambda: corner)
    demo.main(["--points", "600", "--output", str(tmp_path / "demo.png")])
    coverage = capsys.readouterr().out.split("intervals: ")[1].split("%")[0]
    assert 90 < float(coverage) < 99
    assert Image.open(tmp_path / "demo.png").width > 1000
