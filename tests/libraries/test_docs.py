"""Every code block in the README and the manual runs."""

import re
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path

import pytest

from smcvar import ReliabilityWarning

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def library_of(block):
    return next((name for name in ("torch", "jax") if f"import {name}" in block), "numpy")


CASES = sorted({(page.name, library_of(x)) for page in PAGES for x in blocks(page, "python")})


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize(("name", "library"), CASES)
def test_python_blocks(name, library, tmp_path, monkeypatch):
    """A page's blocks for one library run in order."""
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    monkeypatch.chdir(tmp_path)
    (page,) = (page for page in PAGES if page.name == name)
    namespace = {"__name__": "page"}
    for block in blocks(page, "python"):
        if library_of(block) == library:
            with pytest.warns(ReliabilityWarning) if "this warns" in block else nullcontext():
                exec(compile(block, name, "exec"), namespace)


def test_each_link_leads_to_a_file_of_the_clone():
    pattern = r"\]\((?!http|#)([^)#]+)"
    links = [(x, to) for x in PAGES for to in re.findall(pattern, x.read_text("utf-8"))]
    assert len(links) > 100
    assert not [(page.name, to) for page, to in links if not (page.parent / to).exists()]


def test_ci_runs_every_shell_block():
    script = (ROOT / ".ci" / "run").read_text("utf-8").splitlines()
    commands = [line for page in PAGES for x in blocks(page, "sh") for line in x.splitlines()]
    assert commands
    assert set(commands) <= set(script)
