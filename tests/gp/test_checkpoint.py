"""A `fit` that is interrupted, and resumed from its file."""

import json
from unittest.mock import patch

import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean

from sampletgp_torch import SampletGP, fit
from sampletgp_torch._fit import driver
from sampletgp_torch._fit.objective import Objective


def new_model(nu=1.5, shift=0.0, size=150, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(size, 2, generator=generator, dtype=dtype)
    y = torch.sin(6 * x).sum(-1) + 0.1 * torch.randn(size, generator=generator, dtype=dtype)
    kernel = ScaleKernel(MaternKernel(nu))
    return SampletGP(x, y + shift, mean_module=LinearMean(2), covar_module=kernel)


def raw(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def counted_fit(model, stop_at=None, **options):
    """The report, and the number of evaluations that were computed."""
    original = Objective.__call__

    def evaluate(objective):
        if calls.call_count == stop_at:
            raise KeyboardInterrupt
        return original(objective)

    with patch.object(Objective, "__call__", autospec=True, side_effect=evaluate) as calls:
        return fit(model, progress=False, **options), calls.call_count


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_resumed_fit_is_the_uninterrupted_one(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(driver, "_SUBSAMPLE_FROM", 100)  # so that every stage runs
    monkeypatch.setattr(driver, "_FIRST_SUBSAMPLE", 120)
    path = tmp_path / "fit.jsonl"
    torch.manual_seed(0)
    expected = new_model(dtype=dtype)
    report, total = counted_fit(expected, tolerance=1e-4)
    torch.manual_seed(0)
    with pytest.raises(KeyboardInterrupt):
        counted_fit(new_model(dtype=dtype), total - 1, tolerance=1e-4, checkpoint=path)
    with path.open("a") as file:
        file.write('{"what": "the gradient on 150 po')  # as a kill leaves it

    for new in (2, 0):
        model = new_model(dtype=dtype)  # with other random weights in its mean
        resumed, computed = counted_fit(model, tolerance=1e-4, checkpoint=str(path))
        assert computed == 1 + new  # the first is repeated, to recognise the model
        assert (resumed.loss, resumed.evaluations) == (report.loss, report.evaluations)
        assert resumed.converged and torch.equal(raw(model), raw(expected))


def test_another_fits_checkpoint_is_refused_and_nothing_is_lost(tmp_path):
    path = tmp_path / "fit.jsonl"
    fit(new_model(), max_iterations=1, checkpoint=path, progress=False)
    recorded = path.read_bytes()
    for model, options, cause in (
        (new_model(shift=1e-9), {}, "train_targets"),
        (new_model(size=151), {}, "train_inputs"),
        (new_model(nu=0.5), {}, "another kernel"),
        (new_model(), {"tolerance": 1e-3}, "tolerance"),
        (new_model(), {"warm_start": True}, "warm_start"),
    ):
        before = raw(model)
        with pytest.raises(ValueError, match=f"{cause}.*delete it"):
            fit(model, checkpoint=path, progress=False, **options)
        assert torch.equal(raw(model), before) and path.read_bytes() == recorded


def test_damage_to_any_field_is_named(tmp_path):
    path = tmp_path / "fit.jsonl"
    fit(new_model(), max_iterations=1, checkpoint=path, progress=False)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    unchecked = [{key: line[key] for key in line if key != "checksum"} for line in lines]
    gradient = next(i for i, line in enumerate(lines) if "gradient" in line.get("what", ""))

    def resume(records, place=0, **changes):
        records = [*records[:place], records[place] | changes, *records[place + 1 :]]
        path.write_text(text := "".join(json.dumps(record) + "\n" for record in records))
        try:
            return fit(new_model(), max_iterations=1, checkpoint=path, progress=False).loss
        finally:
            assert path.read_text() == text

    assert resume(unchecked) == resume(lines)  # as earlier releases wrote it
    for place, key in ((0, "start"), (gradient, "at"), (gradient, "value")):
        good = lines[place][key]
        for bad in (None, "1", 1.0, {}, good[1:], [good], [None, *good[1:]], ["1", *good[1:]]):
            with pytest.raises(ValueError, match="damaged"):
                resume(unchecked, place, **{key: bad})
        with pytest.raises(ValueError, match="damaged"):
            resume(lines, place, **{key: [good[0] + 1, *good[1:]]})
    for place, key in ((0, "fit"), (0, "format"), (1, "what"), (1, "checksum")):
        with pytest.raises(ValueError, match="damaged"):
            resume(unchecked, place, **{key: None})


@pytest.mark.parametrize("content", [b"x,y\n1,2\n", b"\x80\xff\n", b"[1]\n", b"{}\n", b"no end"])
def test_other_files_are_left_alone(tmp_path, content):
    path = tmp_path / "data"
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not a checkpoint"):
        fit(new_model(), checkpoint=path, progress=False)
    assert path.read_bytes() == content


def test_bad_paths_are_refused(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "fit.jsonl"):
        with pytest.raises(ValueError, match="file in an existing folder"):
            fit(new_model(), checkpoint=path, progress=False)
    with pytest.raises(TypeError, match="path of a file"):
        fit(new_model(), checkpoint=True, progress=False)
