"""Failures of the machine, which may pass, told apart from the errors of a model at a point."""

import errno
import re
from concurrent.futures import BrokenExecutor

# A file that is missing or forbidden is not among these: a model may have none for some points.
_SYSTEM_ERRORS = "ENOMEM EAGAIN EMFILE ENFILE ENOSPC EDQUOT EIO ESTALE ETIMEDOUT EPIPE ECONNRESET"
_NUMBERS = "|".join(str(getattr(errno, x)) for x in _SYSTEM_ERRORS.split() if hasattr(errno, x))
# PyTorch and JAX raise a RuntimeError for nearly everything, so only the words can tell.
_WORDS = re.compile(
    "|".join(
        [
            rf"^\w+: \[Errno ({_NUMBERS})\]",
            r"out of memory|OutOfMemory|bad_alloc|can't start new thread",
            r"DefaultCPUAllocator|^AcceleratorError|CUDA (driver )?error|HIP error",  # PyTorch
            r"RESOURCE_EXHAUSTED|CUDA_ERROR_",  # JAX
            r"^CUDA(Runtime|Driver)Error",  # CuPy
            r"_STATUS_(ALLOC_FAILED|NOT_INITIALIZED)",  # cuBLAS and its kin
        ]
    ),
    re.IGNORECASE,
)


def is_machine_failure(refusal: str) -> bool:
    """Say whether an error's class and message, as "Class: message", blame the machine."""
    return bool(_WORDS.search(refusal))


def as_refusal(error: Exception) -> str:
    """Describe an error of the model's. One of the machine's is raised, since it may pass."""
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, MemoryError | BrokenExecutor | ConnectionError) or is_machine_failure(
        text
    ):
        raise error
    return text
