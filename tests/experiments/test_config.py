"""Configs load, and mistakes in them are named."""

from pathlib import Path

import pytest

from experiments.config.load import load_config
from experiments.errors import InputError

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
VALID = """
sizes = [100]
[data]
source = "rastrigin"
dimension = 2
[model]
noise = 0.5
terms = [{ kernel = "matern32" }]
[methods.ours]
type = "samplets"
compression = { degree = 3 }
model = { mean = "linear" }
"""
LENDER = '[methods.peer]\ntype = "vecchia"\n[methods.ours]\nfit_from = "peer"'


def load(tmp_path, text):
    path = tmp_path / "config.toml"
    path.write_text(text)
    return load_config(path)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_shipped_config_has_a_quick_size(path):
    config = load_config(path)
    assert "quick" in config.model_fields_set
    assert max(config.quick.sizes) <= 5000


def test_method_inherits_the_keys_that_it_leaves_out(tmp_path):
    config = load(tmp_path, VALID)
    own = config.methods["ours"].model
    assert (own.mean, own.noise, own.terms[0].kernel) == ("linear", 0.5, "matern32")
    assert config.model.mean == "constant"


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("sizes", "szies", "unknown key 'szies'"),
        ("dimension", "dimensions", "unknown key 'data.dimensions'"),
        ("dimension = 2", "", "missing key 'data.dimension'"),
        ("kernel =", "kernal =", "unknown key 'model.terms.0.kernal'"),
        ("degree", "degre", "unknown key 'methods.ours.compression.degre'"),
        ("degree = 3", "degree = 99", "'methods.ours.compression': .*degree must be"),
        ('"samplets"', '"samplet"', "'methods.ours.type' must be one of .*'sgpr'"),
        ('type = "samplets"', "", "missing key 'methods.ours.type'"),
        ("noise = 0.5", "noise = -1", "'model.noise': .*greater than 0"),
        ("noise = 0.5", "noise_bounds = [1, 2]", "give a noise strictly inside noise_bounds"),
        ("sizes = [100]", 'choose_among = ["x"]', "choose_among: 'x' is not a method"),
        ("compression = { degree = 3 }", 'fit_from = "ours"', "'ours' must be a method above it"),
        ("[methods.ours]", LENDER, "methods.ours needs the same model as 'peer'"),
        ("sizes = [100]", "sizes = [100", "not valid TOML"),
    ],
)
def test_mistake_is_named(tmp_path, right, wrong, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, VALID.replace(right, wrong))
