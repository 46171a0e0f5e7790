"""CuPy imports without a GPU, so the names and signatures that its backend uses can be checked."""

import ast
import importlib
import inspect
import operator
import re
import warnings
from pathlib import Path

import pytest

import smcvar

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # CuPy complains if it finds no CUDA installation
    cupy = pytest.importorskip("cupy")
    backend = importlib.import_module("smcvar._backend._cupy")

SOURCE = Path(smcvar.__file__).parent
OWNERS = {
    "cupy": cupy,
    "cupyx": backend.cupyx,
    "linalg": backend.linalg,
    "self.generator": cupy.random.RandomState,
    "generator": cupy.random.RandomState,
}


def check_calls(tree, owners):
    """Each attribute of an owner exists, and takes the arguments that it is called with."""
    calls = {node.func: node for node in ast.walk(tree) if isinstance(node, ast.Call)}
    pattern, count = re.compile(rf"({'|'.join(owners)})\.([\w.]+)"), 0
    for node in ast.walk(tree):
        match = isinstance(node, ast.Attribute) and pattern.fullmatch(ast.unparse(node))
        if not match or match[0] == "generator.integers":
            continue
        owner, count = owners[match[1]], count + 1
        target = operator.attrgetter(match[2])(owner)
        call = calls.get(node)
        if call and inspect.isfunction(target):
            arguments = [None] * (len(call.args) + inspect.isclass(owner))
            if not any(isinstance(x, ast.Starred) for x in call.args):
                inspect.signature(target).bind(*arguments, **{k.arg: 0 for k in call.keywords})
    return count


def test_the_backend():
    assert check_calls(ast.parse(inspect.getsource(backend)), OWNERS) > 25


def test_the_shared_code():
    others = ("_numpy", "_torch", "_jax")
    files = [file for file in SOURCE.rglob("*.py") if not file.name.startswith(others)]
    owners = dict.fromkeys(["xp", "self.xp", "backend.xp", "rng.xp"], backend.xp)
    assert sum(check_calls(ast.parse(file.read_text("utf-8")), owners) for file in files) > 200


def test_the_rest_of_what_it_names():
    # The cuRAND module cannot be loaded without CUDA, but its file lists its constants.
    (curand,) = Path(cupy.__file__).parents[1].glob("cupy_backends/cuda/libs/curand.*[so|pyd]")
    assert b"CURAND_RNG_PSEUDO_PHILOX4_32_10" in curand.read_bytes()
    assert "method" in inspect.signature(cupy.random.RandomState).parameters
    assert hasattr(cupy.cuda.Device, "mem_info")
    assert hasattr(cupy.random.Generator, "integers")
