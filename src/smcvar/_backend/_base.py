"""Puts the three parts of a backend together: arrays, control flow and tuned operations."""

from types import ModuleType

from ._arrays import Arrays, Device, DType
from ._control import Control
from ._tuned import Tuned


class Backend(Arrays):
    """A backend has the array helpers of one library, its control flow and its tuned operations.

    As it stands it serves any conforming namespace. A library's own backend overrides what it
    can beat.
    """

    def __init__(self, xp: ModuleType, device: Device, dtype: DType, tuned: type[Tuned]) -> None:
        super().__init__(xp, device, dtype)
        self.tuned = tuned(self)
        self.control = Control(self)

    def compiled(self) -> "Backend":
        """Return a version of this backend whose control flow is compiled, if the library can."""
        return self
