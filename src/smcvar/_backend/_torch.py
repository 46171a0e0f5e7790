"""PyTorch, on the CPU and on CUDA."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple

import array_api_compat.torch as xp
import torch

from ._base import Array, Backend
from ._random import Draws, mix


@contextmanager
def _without_tf32() -> Iterator[None]:
    # PyTorch has two interfaces to this setting, and refuses to see them mixed.
    try:
        before = torch.get_float32_matmul_precision()
    except RuntimeError:
        before = torch.backends.cuda.matmul.fp32_precision
        full = "ieee"

        def choose(value: str) -> None:
            torch.backends.cuda.matmul.fp32_precision = value
    else:
        full, choose = "highest", torch.set_float32_matmul_precision
    if before == full:
        yield
        return
    choose(full)
    try:
        yield
    finally:
        choose(before)


class TorchBackend(Backend):
    def __init__(self, device: Any, dtype: Any) -> None:
        super().__init__(xp, device, dtype)
        self.on_host = device.type == "cpu"
        self.index = self.wide_integer = torch.int64
        self.wide_float = torch.float32 if device.type == "mps" else torch.float64

    def running(self) -> AbstractContextManager[Any]:
        stack = ExitStack()
        stack.enter_context(torch.no_grad())
        stack.enter_context(_without_tf32())
        if self.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(self.device.type):
            stack.enter_context(torch.autocast(self.device.type, enabled=False))
        return stack

    def readable(self, x: Array) -> bool:
        return self.device.type != "meta"

    def memory(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.get_device_properties(self.device).total_memory
        return super().memory()

    def holds(self, x: Any) -> bool:
        return isinstance(x, torch.Tensor) and x.device == self.device

    def asarray(self, x: Any, dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        if isinstance(x, torch.Tensor):
            return x.to(self.device, dtype)
        return torch.tensor(x, dtype=dtype, device=self.device)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def copy(self, x: Array) -> Array:
        return x.clone()

    def to_host(self, x: Array) -> Any:
        return x.detach().cpu().numpy()

    def at_least(self, x: Array, bound: float) -> Array:
        return x.clamp(min=bound)

    def at_most(self, x: Array, bound: float) -> Array:
        return x.clamp(max=bound)

    def take(self, x: Array, indices: Array, axis: int = 0) -> Array:
        if axis == 1 and x.ndim == 2:  # several times faster than index_select on the CPU
            return x.gather(1, indices.long().expand(x.shape[0], -1))
        return x.index_select(axis, indices)

    def set_diagonal(self, owned: Array, diagonal: Array) -> Array:
        owned.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
        return owned

    def floored_exp(self, owned: Array, floor: float) -> Array:
        return owned.clamp_(min=floor).exp_()

    def scatter_mean(self, indices: Array, rows: Array) -> Array:
        out = torch.zeros_like(rows)
        for places in indices.long():
            out.scatter_add_(1, places.expand_as(rows), rows)
        return out if len(indices) == 1 else out.div_(len(indices))

    def cholesky(self, matrix: Array) -> tuple[Array, Array]:
        factor = torch.linalg.cholesky_ex(matrix).L
        return factor, torch.linalg.solve_triangular(factor, self.eye(len(factor)), upper=False)

    def log_gamma(self, x: Array) -> Array:
        return torch.lgamma(x)


def seed_of(generator: Any) -> int:
    """Take a seed from the user's generator, which moves on."""
    return int(torch.randint(2**63 - 1, (), generator=generator, device=generator.device))


class TorchKey(NamedTuple):
    seed: int

    def fold(self, number: Any) -> "TorchKey":
        return TorchKey(mix(self.seed, int(number)))

    def draws(self, backend: Backend) -> Draws:
        return _TorchDraws(mix(self.seed, 0), backend)


class _TorchDraws(Draws):
    def __init__(self, seed: int, backend: Backend) -> None:
        device = "cpu" if backend.device.type == "meta" else backend.device
        # The CPU generator keeps 32 bits. The seed is a hash, so those depend on all of them.
        self.generator = torch.Generator(device).manual_seed(seed % 2**63)
        self.options = {"dtype": backend.dtype, "device": backend.device}

    def native(self) -> Any:
        return self.generator

    def normal(self, shape: tuple[int, ...]) -> Array:
        return torch.randn(shape, generator=self.generator, **self.options)

    def uniform(self, shape: tuple[int, ...]) -> Array:
        return torch.rand(shape, generator=self.generator, **self.options)

    def gamma(self, concentration: Array) -> Array:
        # torch.distributions.Gamma calls this too, but cannot be given a generator.
        return torch._standard_gamma(concentration, generator=self.generator)

    def poisson(self, rate: Array) -> Array:
        return torch.poisson(rate, generator=self.generator)

    def binomial(self, count: Array, probability: Array) -> Array:
        return torch.binomial(count, probability, generator=self.generator)
