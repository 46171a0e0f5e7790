"""Optional dependencies, imported only when needed so that `import smcvar` stays light."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType


def need(module: str, purpose: str) -> ModuleType:
    """Import a module, or raise an error that says what needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error


@contextmanager
def progress_bar(
    wanted: bool, total: int | None, unit: str
) -> Iterator[Callable[..., None] | None]:
    """Yield a function that moves a tqdm bar on, or None if no bar is wanted.

    The function's keywords are shown beside the bar. `total` is None if it is not known.
    """
    if not wanted:
        yield None
        return

    def tick(count: int = 1, **facts: object) -> None:
        bar.set_postfix(facts, refresh=False)
        bar.update(count)

    with need("tqdm.auto", "progress=True").tqdm(total=total, unit=unit) as bar:
        yield tick
