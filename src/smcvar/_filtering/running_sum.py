"""Sums over many steps, which must keep their digits in float32."""

from typing import NamedTuple

from .._backend import Array


class RunningSum(NamedTuple):
    """Kahan's compensated sum."""

    value: Array
    lost: Array
    """What rounding has added to the value."""

    def plus(self, term: Array) -> "RunningSum":
        """The sum with one more term."""
        addend = term - self.lost
        value = self.value + addend
        return RunningSum(value, (value - self.value) - addend)
