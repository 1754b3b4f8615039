"""Caps, failures, resuming and the choice of methods."""

import functools
import json
import os
import shutil
import time

import numpy as np
import pytest

from experiments import redraw
from experiments.cli import BAD_INPUT, UNFINISHED, main
from experiments.methods.interface import require
from experiments.runner import schedule
from experiments.runner.isolate import Outcome, run_isolated

CONFIG = """
sizes = [30, 60]
dense_up_to = 0
data = { source = "rastrigin", dimension = 1, test_size = 10 }
training = { protocol = "fixed" }
[methods.exact]
type = "cholesky"
[methods.sparse]
type = "sgpr"
inducing = 5
"""
MISSING_PEER = Outcome(status="unavailable", message="needs `pip install peer`")


@pytest.mark.parametrize(
    ("task", "seconds", "memory_gb", "status", "message"),
    [
        (functools.partial(time.sleep, 600), 0.1, 8, "timeout", "over 0.1 s"),
        (functools.partial(time.sleep, 600), 60, 0.001, "memory", "over 0.001 GB"),
        (functools.partial(np.empty, 2**55), 60, 8, "memory", "MemoryError"),
        (functools.partial(int, "x"), 60, 8, "failed", "ValueError: invalid literal"),
        (functools.partial(os._exit, 7), 60, 8, "failed", "exit code 7"),
        (functools.partial(require, "absent_peer", "peer"), 60, 8, "unavailable", "install peer"),
    ],
)
def test_mishap_becomes_an_outcome(task, seconds, memory_gb, status, message):
    outcome = run_isolated(task, seconds, memory_gb)
    assert outcome.status == status
    assert message in outcome.message


class Workspace:
    """Runs a config, and lists the rows that each run started."""

    def __init__(self, directory, monkeypatch):
        self.directory, self.started, self.interrupt_at = directory, [], None
        self.isolated = True
        monkeypatch.setattr(schedule, "run_isolated", self._spy)
        monkeypatch.setattr("experiments.report.write._figures", lambda *arguments: {})

    def _spy(self, task, seconds, memory_gb):
        if len(self.started) == self.interrupt_at:
            raise KeyboardInterrupt
        self.started.append((task.args[1], len(task.args[2].train_y)))
        if self.isolated:
            return run_isolated(task, seconds, memory_gb)
        outcome = task()
        outcome.values["other_load"] = 0.0
        return outcome

    def run(self, *flags, config=CONFIG):
        self.started = []
        path = self.directory / "study.toml"
        path.write_text(config)
        return main([str(path), "--results", str(self.directory), *flags])

    def rows(self):
        rows = json.loads((self.directory / "study" / "results.json").read_text())
        return {(row["method"], row["size"]): row for row in rows}


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    return Workspace(tmp_path, monkeypatch)


def test_run_resumes_and_redoes_only_what_is_asked_or_stale(workspace):
    workspace.interrupt_at = 3
    assert workspace.run() == 130
    workspace.interrupt_at = None
    assert workspace.run() == 0
    assert workspace.started == [("sparse", 60)]
    before = workspace.rows()
    assert before["exact", 30]["environment"]["versions"]["numpy"] == np.__version__

    workspace.run("--only", "chol*", "--rerun")
    assert workspace.started == [("exact", 30), ("exact", 60)]
    assert workspace.rows()["sparse", 60] == before["sparse", 60]
    assert workspace.rows()["exact", 60]["values"]["rmse"] == before["exact", 60]["values"]["rmse"]

    workspace.run(config=CONFIG + 'label = "Renamed"')
    assert workspace.started == []
    workspace.run(config=CONFIG.replace("inducing = 5", "inducing = 6"))
    assert workspace.started == [("sparse", 30), ("sparse", 60)]


def test_larger_sizes_are_skipped_until_the_cap_is_raised(workspace, capsys):
    workspace.run("--skip", "exact", config="limits.memory_gb = 0.001" + CONFIG)
    assert [row["status"] for row in workspace.rows().values()] == ["memory", "skipped"]
    assert "skipped: memory at N = 30" in capsys.readouterr().out
    workspace.run("--skip", "exact")
    assert [row["status"] for row in workspace.rows().values()] == ["ok", "ok"]


def test_embedding_rewrites_only_its_own_lines(workspace, tmp_path):
    overview = tmp_path / "overview.md"
    start, end = "<!-- results: study -->", "<!-- end of results -->"
    before, after = f"# Mine\n{start}", f"{end}\nText\n<!-- results: other -->\nKept\n{end}\n"
    overview.write_text(f"{before}\nStale\n{after}")
    flags = ["--publish", str(tmp_path / "site"), "--embed", str(overview)]
    workspace.run("--only", "sparse", config="limits.memory_gb = 0.001" + CONFIG)
    assert workspace.run("--only", "exact", *flags) == 0
    text = overview.read_text("utf-8")
    assert text.startswith(before) and text.endswith(after) and "Stale" not in text
    assert "| sparse | out of memory | – |" in text and "(site/study.md)" in text
    cells = next(line for line in text.splitlines() if line.startswith("| exact")).split("|")
    error = float(cells[3].strip(" †").split(" / ")[1])
    assert error == pytest.approx(workspace.rows()["exact", 60]["values"]["relative_error"], 0.05)
    workspace.run("--report", *flags)
    assert overview.read_text("utf-8") == text


@pytest.mark.parametrize(
    "text",
    ["", "<!-- results: study -->\nText\n<!-- results: other -->\n<!-- end of results -->"],
    ids=["no marks", "only another study's end"],
)
def test_embedding_without_marks_stops_before_any_row(workspace, tmp_path, capsys, text):
    overview = tmp_path / "overview.md"
    overview.write_text(text)
    assert workspace.run("--publish", str(tmp_path), "--embed", str(overview)) == BAD_INPUT
    assert "Add the line '<!-- results: study -->'" in capsys.readouterr().err
    assert workspace.started == [] and overview.read_text() == text


def test_published_rows_are_redrawn_and_partly_rerun_in_a_fresh_clone(workspace, tmp_path):
    workspace.isolated = False
    site = tmp_path / "site"
    config = CONFIG + 'description = "Five points"\ntraining = { protocol = "converge", steps = 1 }'
    workspace.run("--publish", str(site), config=config)
    before, page = workspace.rows(), (site / "study.md").read_text("utf-8")
    assert "Five points." in page and "`inducing = 5`" in page and page.count("not converged") == 2
    shutil.rmtree(tmp_path / "study")
    (site / "study.md").unlink()
    assert redraw.main(["--published", str(site)]) == 0
    assert (site / "study.md").read_text("utf-8") == page
    assert redraw.main(["other", "--published", str(site)]) == BAD_INPUT

    flags = ["--only", "exact", "--sizes", "all", "--rerun", "--publish", str(site)]
    workspace.run(*flags, config=config)
    assert workspace.started == [("exact", 60)]
    rows = json.loads((site / "raw/study/results.json").read_text())
    changed = [(r["method"], r["size"]) for r in rows if r != before[r["method"], r["size"]]]
    assert len(rows) == 4 and changed == [("exact", 60)]


def test_borrowed_fit_is_made_once_and_follows_its_lender(workspace):
    workspace.isolated = False
    config = CONFIG.replace("[30, 60]", "[30]").replace('"fixed"', '"adam", steps = 2')
    config += '[methods.ours]\ntype = "samplets"\nfit_from = "exact"\n'
    workspace.run("--only", "ours", config=config)
    assert workspace.rows()["ours", 30]["message"] == "needs a finished row of 'exact'"
    for flags in ([], ["--rerun"]):
        workspace.run("--only", "exact", *flags, config=config)
        assert workspace.started == [("exact", 30), ("ours", 30)]
    lent, own = (workspace.rows()[name, 30]["values"] for name in ("exact", "ours"))
    assert own["rmse"] == pytest.approx(lent["rmse"], rel=1e-6)
    assert own["seconds"] == lent["fit_seconds"] + own["predict_seconds"]
    workspace.run("--rerun", "--skip", "ours", "sparse", config=config)
    workspace.run("--only", "ours", config=config)
    assert workspace.started == [("ours", 30)]


def test_row_that_borrows_from_a_missing_peer_names_that_peer(workspace, monkeypatch):
    monkeypatch.setattr(schedule, "run_isolated", lambda *_, **__: MISSING_PEER)
    workspace.run(config=CONFIG + '[methods.ours]\ntype = "samplets"\nfit_from = "exact"\n')
    row = workspace.rows()["ours", 60]
    assert (row["status"], row["message"]) == ("unavailable", MISSING_PEER.message)


def test_stop_after_leaves_rows_for_later(workspace):
    assert workspace.run("--stop-after", "-1") == UNFINISHED
    assert workspace.started == []


@pytest.mark.parametrize(
    ("flags", "config", "message"),
    [
        (["--only", "exakt"], CONFIG, "No method fits 'exakt'. The config has exact, sparse."),
        (["--data-file", "x.csv"], CONFIG, "needs a config whose data is a table"),
        (["--embed", "page.md"], CONFIG, "--embed needs --publish"),
        (["--sizes", "45"], CONFIG, "45 is not a size of this study. It has 30, 60."),
        (["--report"], CONFIG, "has no rows"),
        ([], CONFIG.replace("sizes = [30, 60]", ""), "give sizes"),
        ([], "maps = true" + CONFIG, "exactly two inputs"),
    ],
)
def test_bad_request_is_explained(workspace, capsys, flags, config, message):
    assert workspace.run(*flags, config=config) == BAD_INPUT
    assert message in capsys.readouterr().err


def test_page_names_the_cap_of_a_method_that_has_its_own(workspace):
    workspace.run("--only", "sparse", config=CONFIG + "seconds = 900\n")
    page = next(workspace.directory.rglob("study.md")).read_text(encoding="utf-8")
    assert "sparse had 900 s." in page and "exact had" not in page
