"""Add up terms over many steps without losing digits in float32."""

from typing import NamedTuple

from .._backend import Array


class RunningSum(NamedTuple):
    """A sum that is compensated for rounding (Kahan, 1965)."""

    value: Array
    lost: Array
    """What rounding has added to the value. It is taken off the next term."""

    def plus(self, term: Array) -> "RunningSum":
        """Return the sum with one more term added."""
        addend = term - self.lost
        value = self.value + addend
        return RunningSum(value, (value - self.value) - addend)
