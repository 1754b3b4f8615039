"""The study of deep kernels, on a generated table."""

import numpy as np
import pytest

from experiments import deep_kernel


@pytest.mark.filterwarnings("ignore::UserWarning")  # of torch, about KISS-GP's sparse tensors
def test_both_sides_learn_a_table_and_score_in_its_units(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    table = np.column_stack([x, 50 * x[:, 0] + rng.normal(size=200), np.arange(200) % 10])
    path = tmp_path / "table.csv.gz"
    np.savetxt(path, table, delimiter=",", header="a,b,c,y,fold", comments="")
    data = deep_kernel.read_split(path, 3, None)
    assert data.x.shape == (180, 3) and data.test_x.shape == (20, 3)
    found = deep_kernel.compare(data, features=1, width=16, steps=12, seed=0)
    assert found.keys() == {"samplets", "KISS-GP"}
    for rmse, score, *_ in found.values():
        assert 1 < rmse < 25 and score > np.log(rmse)


def test_missing_data_are_named(tmp_path, capsys):
    with pytest.raises(SystemExit):
        deep_kernel.main(["--data-dir", str(tmp_path)])
    assert "uci_elevators.csv.gz" in capsys.readouterr().err
