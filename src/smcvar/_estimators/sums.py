"""Sums over many steps, which must keep their digits in float32."""

from typing import NamedTuple

from .._backend import Array


class RunningSum(NamedTuple):
    """Kahan's compensated sum."""

    value: Array
    lost: Array

    def plus(self, term: Array) -> "RunningSum":
        addend = term - self.lost
        value = self.value + addend
        return RunningSum(value, (value - self.value) - addend)
