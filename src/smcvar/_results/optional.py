"""Optional dependencies, imported when they are first needed."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def need(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error


@contextmanager
def progress_bar(wanted: bool, total: int, unit: str) -> Iterator[Callable[[], object] | None]:
    """A function that moves a tqdm bar on by one, or None if no bar is wanted."""
    if not wanted:
        yield None
        return
    with need("tqdm.auto", "progress=True").tqdm(total=total, unit=unit) as bar:
        yield bar.update
