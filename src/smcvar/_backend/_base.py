"""The three parts of a backend, put together."""

from types import ModuleType

from ._arrays import Arrays, Device, DType
from ._control import Control
from ._tuned import Tuned


class Backend(Arrays):
    """The array helpers, with control flow and tuned operations beside them.

    As it stands it serves any conforming namespace. A library's own backend overrides what it
    can beat.
    """

    def __init__(
        self,
        xp: ModuleType,
        device: Device,
        dtype: DType,
        *,
        tuned: type[Tuned] = Tuned,
        control: type[Control] = Control,
    ) -> None:
        super().__init__(xp, device, dtype)
        self.tuned = tuned(self)
        self.control = control(self)

    def compiled(self) -> "Backend":
        """The same backend with compiled control flow, if the library has that."""
        return self
