"""The public interface. Whatever is pinned here must keep working in every later release."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import smcvar

PINNED = Path(__file__).with_name("surface.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "_cls"]
    return str(inspect.Signature(plain))


def surface(module):
    for name in module.__all__:
        thing, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(thing):
            yield from surface(thing)
        elif thing in (smcvar.Estimator, smcvar.Proposal):  # only for annotations
            yield path
        elif not inspect.isclass(thing):
            yield path + signature(thing)
        elif issubclass(thing, Warning):
            yield path
        else:
            if thing is not smcvar.models.Model:
                yield path + signature(
                    thing.__new__ if issubclass(thing, tuple) else thing.__init__
                )
            for key, member in inspect.getmembers(thing):
                if inspect.isfunction(member) and not key.startswith("_"):
                    yield f"{path}.{key}{signature(member)}"
                elif isinstance(member, property) and not key.startswith("_"):
                    yield f"{path}.{key}"


def test_the_surface_is_the_pinned_one():
    assert list(surface(smcvar)) == PINNED.read_text().splitlines()


def test_importing_and_running_imports_nothing_optional():
    code = (
        "import sys, smcvar;"
        "smcvar.particle_filter(smcvar.models.LinearGaussian(), [0.1, 0.2], 500);"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    optional = {"torch", "jax", "cupy", "pandas", "matplotlib", "tqdm", "dask"}
    assert not optional & set(loaded.stdout.split())


def test_only_the_backend_imports_an_array_library():
    pattern = re.compile(r"^\s*(import|from) (numpy|torch|jax|cupy|array_api)", re.MULTILINE)
    root = Path(smcvar.__file__).parent
    files = root.rglob("*.py")
    found = [file.relative_to(root) for file in files if pattern.search(file.read_text("utf-8"))]
    assert {file.parts[0] for file in found} == {"_backend"}
