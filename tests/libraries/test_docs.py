"""Every code block in the README and the manual runs."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest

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
    """A page's blocks for one library run in order. Included examples have tests of their own."""
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    monkeypatch.chdir(tmp_path)
    (page,) = (page for page in PAGES if page.name == name)
    namespace = {"__name__": "page"}
    for block in blocks(page, "python"):
        if included := re.fullmatch(r'--8<-- "(.*)"\n', block):
            assert (ROOT / "docs" / included[1]).exists()
        elif library_of(block) == library:
            exec(compile(block, name, "exec"), namespace)


def test_ci_runs_every_shell_block():
    script = (ROOT / ".ci" / "run").read_text("utf-8").splitlines()
    commands = [line for page in PAGES for x in blocks(page, "sh") for line in x.splitlines()]
    assert commands
    assert set(commands) <= set(script)
