"""`distribute`. The checks that need several ranks are beside this file, one launch for many."""

from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from sampletgp_torch import SampletGP
from sampletgp_torch.distributed import distribute

HERE = Path(__file__).parent


def output_of(run_script, module):
    paths = [str(HERE), str(HERE.parent)]
    done = run_script(f"import sys\nsys.path[:0] = {paths}\nimport {module}\n{module}.main()")
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_two_and_three_ranks_agree_with_one_process(run_script):
    assert "38 results agree" in output_of(run_script, "agreement")


def test_faults_reach_every_rank_and_a_killed_fit_resumes(run_script):
    assert "all faults were told" in output_of(run_script, "faults")


def test_one_rank_writes_a_posterior_that_loads_anywhere(run_script):
    assert "one file serves all" in output_of(run_script, "serving")


def test_the_example_on_two_ranks(run_script):
    assert "the example's picture is there" in output_of(run_script, "example")


@pytest.fixture
def model():
    return SampletGP(torch.rand(20, 2), torch.rand(20))


def test_without_other_ranks_nothing_changes(model, tmp_path, monkeypatch):
    before = dict(vars(model.covar_module))
    assert distribute(model) is model
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", init_method=(tmp_path / "store").as_uri(), rank=0, world_size=1)
    try:
        assert distribute(model) is model
    finally:
        dist.destroy_process_group()
    assert vars(model.covar_module) == before


def test_a_forgotten_process_group_is_announced(model, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "4")
    with pytest.warns(RuntimeWarning, match="one of 4 processes.*init_process_group"):
        distribute(model)


def test_bad_arguments_are_refused(model):
    with pytest.raises(TypeError, match="SampletKernel, but got a Linear"):
        distribute(torch.nn.Linear(1, 1))
    for timeout in (0, float("inf"), float("nan"), "60", None, True):
        with pytest.raises(ValueError, match="timeout must be"):
            distribute(model, timeout=timeout)
