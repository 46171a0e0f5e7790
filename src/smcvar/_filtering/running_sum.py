"""Add up terms over many steps without losing digits in float32."""

from typing import NamedTuple

from .._backend import Array


class RunningSum(NamedTuple):
    """A running sum is compensated for rounding by Kahan's method."""

    value: Array
    lost: Array
    """Rounding has added this much to the value, and it is taken off the next term."""

    def plus(self, term: Array) -> "RunningSum":
        """Return the sum with one more term added."""
        addend = term - self.lost
        value = self.value + addend
        return RunningSum(value, (value - self.value) - addend)
