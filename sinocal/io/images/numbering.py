"""The numbers of a folder's frames, and the frames that those show to be missing."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sinocal.support.arrays import Floats, Ints, listed

# A counter does not run on to more than this many times the frames that are there.
_SPARSEST = 10
# Gaps after this share of the frames, if they are evenly spread, come from rounding and not from lost frames.
_MOST_LOST = 0.25


@dataclass(frozen=True, eq=False)
class Numbering:
    """Each view's number, in order. The `others` went to flats and darks that were taken between the views."""

    numbers: Floats
    others: tuple[float, ...] = ()

    @cached_property
    def _is_counter(self) -> bool:
        n = self.numbers
        return bool(np.diff(n).min() == 1 and not (n % 1).any() and np.ptp(n) < _SPARSEST * len(n))

    @property
    def _are_rounded(self) -> bool:
        """Whether they are equal steps that were rounded to whole numbers, as angles in names often are."""
        n = self.numbers
        even = np.abs(n - np.linspace(n[0], n[-1], len(n))).max() <= 1
        return bool(even and np.mean(np.diff(n) > np.diff(n).min()) > _MOST_LOST)

    @property
    def _are_times(self) -> bool:
        """Whether they pass from one hundred to the next as a clock does, from 59 to 00."""
        n = self.numbers
        return bool((n % 100 < 60).all() and np.ptp(n // 100) > 0 and np.diff(n).min() < 40)

    @cached_property
    def steps(self) -> Ints:
        """How many steps each view lies after the first. Numbers that keep to no step only give the order."""
        apart = np.diff(self.numbers)
        step = apart.min()
        from_the_start = self._is_counter and self.numbers[0] < _SPARSEST
        keeps_step = step > 0 and (from_the_start or np.mean(np.isclose(apart, step)) > 0.5)
        if not keeps_step or self._are_rounded or self._are_times:
            return np.arange(len(self.numbers))
        between = np.diff(np.searchsorted(sorted(self.others), self.numbers))
        return np.append(0, np.cumsum(np.maximum(np.round(apart / step) - between, 1))).astype(int)

    def warnings(self, paths: list[Path]) -> tuple[str, ...]:
        """One for the frames that are missing, if any are."""
        skips = np.flatnonzero(np.diff(self.steps) > 1)
        if not len(skips):
            return ()
        where = f"the first between {paths[skips[0]].name} and {paths[skips[0] + 1].name}"
        if self._is_counter:
            missing = np.setdiff1d(np.arange(self.numbers[0], self.numbers[-1]), [*self.numbers, *self.others])
            where = f"{listed(missing.astype(int))} missing, {where}"
        return (f"The frames' numbering has a gap: {where}. Views are counted without the missing frames.",)


def numbering(pieces: list[list[str]], references: list[Path]) -> Numbering | None:
    """From the first number that varies in the views' names, which are cut into text and numbers.

    The flats and darks beside them share that count if none of their last numbers is a view's.
    """
    if len({len(parts) for parts in pieces}) > 1:
        return None
    columns = (np.array(column, dtype=float) for column in list(zip(*pieces, strict=True))[1::2])
    numbers = next((column for column in columns if np.ptp(column)), None)
    if numbers is None:
        return None
    others = {float(digits) for path in references for digits in re.findall(r"\d+", path.stem)[-1:]}
    return Numbering(numbers, tuple(others) if others.isdisjoint(numbers) else ())
