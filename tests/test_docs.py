"""The code and the links in the docs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_docs_code_runs(page, run_script):
    """Each page runs in a process of its own, as importing BoTorch changes GPyTorch's settings."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    done = run_script("\n".join(blocks))
    assert blocks and done.returncode == 0, done.stderr


def test_a_script_that_fails_is_noticed_and_leaves_nothing_to_the_next(run_script):
    failed = run_script("import sys; sys.left = 1; print('begun'); raise KeyError('lost')")
    assert (failed.returncode, failed.stdout) == (1, "begun\n")
    assert "KeyError: 'lost'" in failed.stderr
    assert run_script("import sys; sys.exit(getattr(sys, 'left', 3))").returncode == 3


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
