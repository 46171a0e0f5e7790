"""The one object through which the rest of the package reaches an array library."""

from types import ModuleType

from ._arrays import Arrays, Device, DType
from ._control import Control
from ._tuned import Tuned


class Backend(Arrays):
    """One library, device and floating dtype, with its `control` flow and `tuned` operations.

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
