"""A measured figure, and the bounds that it is held to."""

import math
from collections.abc import Sequence

from msgspec import Struct


class Figure(Struct, frozen=True):
    """`target` is what is aimed for; past `floor`, `--check` fails."""

    name: str
    value: float
    unit: str
    target: float
    floor: float
    higher_is_better: bool
    detail: str = ""

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.target)

    @property
    def verdict(self) -> str:
        if not self.bounded:
            return "measured"
        if self._reaches(self.target):
            return "met"
        return "missed" if self._reaches(self.floor) else "FAILED"

    @property
    def failed(self) -> bool:
        return not self._reaches(self.floor)

    def _reaches(self, bound: float) -> bool:
        return self.value >= bound if self.higher_is_better else self.value <= bound


def at_least(
    name: str, value: float, unit: str, *, target: float, floor: float, detail: str = ""
) -> Figure:
    return Figure(name, value, unit, target, floor, True, detail)


def at_most(
    name: str, value: float, unit: str, *, target: float, floor: float, detail: str = ""
) -> Figure:
    return Figure(name, value, unit, target, floor, False, detail)


def measured(name: str, value: float, unit: str, detail: str = "") -> Figure:
    """A figure that is held to nothing."""
    return Figure(name, value, unit, math.inf, math.inf, False, detail)


def percentile(values: Sequence[float], percent: float) -> float:
    """By nearest rank."""
    return sorted(values)[max(0, math.ceil(len(values) * percent / 100) - 1)]
