"""A scan as the stages see it: attenuation, a view at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sinocal.model.reading import Reading
from sinocal.support.arrays import Floats, Ints, Mask, binned
from sinocal.support.progress import tracked
from sinocal.support.strips import strips

Stored = NDArray[Any]

# No attenuation that can be measured is this large.
LARGEST_ATTENUATION = 20
# In any unit, a larger value is a defect: its square would overflow a sum in single precision.
LARGEST_VALUE = 1e12
_LEVELS = 2**16


@dataclass(frozen=True, eq=False)
class Exposure:
    """How stored values become attenuation: −log((stored − dark)/beam), or `sign`·stored without a beam.

    `dark` and `beam` are numbers or whole frames. `dead` marks the pixels that never respond. With a `floor`, less
    light than that is no defect but an opaque shadow or a want of photons, and counts as that much.
    """

    beam: Floats | float | None = None
    dark: Floats | float = 0.0
    sign: float = 1.0
    dead: Mask | None = None
    floor: float | None = None

    def attenuation(self, stored: Stored, where: Any = ...) -> Floats:
        """Float32 attenuation of `stored[where]`, with NaN where a pixel cannot be trusted."""
        part = stored[where]
        if part.size > 4 * _LEVELS and part.dtype.kind == "u" and part.itemsize <= 2 and self._levels is not None:
            values = np.empty(part.shape, np.float32)
            for rows in strips(part.shape):
                self._levels.take(part[rows], out=values[rows], mode="wrap")
        else:
            values = self._converted(part, where)
        if self.dead is not None:
            np.copyto(values, np.nan, where=self.dead[where])
        return values

    @cached_property
    def _levels(self) -> Floats | None:
        """What each count of 16 bits becomes, if all pixels agree. A table is quicker than a logarithm."""
        even = isinstance(self.beam, float) and isinstance(self.dark, float)
        return self._converted(np.arange(_LEVELS), ...) if even else None

    def _converted(self, part: Stored, where: Any) -> Floats:
        with np.errstate(all="ignore"):
            values = part.astype(np.float32)
            if self.beam is None:
                values *= self.sign
            else:
                values -= self.dark if isinstance(self.dark, float) else self.dark[where]
                if self.floor is not None:
                    np.maximum(values, self.floor, out=values)
                np.divide(self.beam if isinstance(self.beam, float) else self.beam[where], values, out=values)
                np.log(values, out=values)
        values[np.abs(values) > LARGEST_VALUE if self.beam is None else np.isinf(values)] = np.nan
        return values

    def lifted(self, share: float) -> "Exposure":
        """With this share of the beam added to every pixel, which keeps the logarithm from inflating dark noise."""
        if self.beam is None:
            return self
        return replace(self, beam=self.beam * (1 + share), dark=self.dark - share * self.beam)

    def coarse(self, stored: Stored, factor: int) -> Floats:
        """The attenuation of a frame that is binned before its logarithm is taken, which is far cheaper."""
        if factor == 1:
            return self.attenuation(stored)
        if factor not in self._by_factor:
            self._by_factor[factor] = self.binned(factor)
        return self._by_factor[factor].attenuation(binned(stored, factor))

    @cached_property
    def _by_factor(self) -> dict[int, "Exposure"]:
        return {}

    def binned(self, factor: int) -> "Exposure":
        """The exposure of frames that were binned."""
        beam = binned(self.beam, factor) if isinstance(self.beam, np.ndarray) else self.beam
        dark = binned(self.dark, factor) if isinstance(self.dark, np.ndarray) else self.dark
        dead = None if self.dead is None else binned(self.dead, factor) > 0
        return replace(self, beam=beam, dark=dark, dead=dead)


@dataclass(frozen=True)
class Instrument:
    """A scan's `instrument`: what its files say, with None for what they do not.

    Attributes
    ----------
    unit : str
        Of the lengths.
    pixel_size, source_to_detector, source_to_axis : float, `unit`
        A pixel's width, and the nominal distances.
    pixel_aspect : float
        A pixel's height over its width.
    axis_tilt_deg : float, degrees
        The axis' nominal tilt.
    imod_turns_rows : bool
        Whether IMOD would read the rows from the bottom up.
    angles_fault : str
        Why the file's angles cannot be used.
    """

    unit: str | None = None
    pixel_size: float | None = None
    source_to_detector: float | None = None
    source_to_axis: float | None = None
    axis_tilt_deg: float | None = None
    imod_turns_rows: bool = False
    angles_fault: str | None = None
    pixel_aspect: float | None = None


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan as attenuation, from `read`. Views are loaded on demand, and `numpy.asarray(scan)` loads them all.

    A pixel that cannot be trusted is NaN.

    Attributes
    ----------
    views, rows, columns : int
        Its size. A sinogram has one row.
    shape : tuple of int
        (views, columns) for a sinogram, and (views, rows, columns) for a stack.
    name : str
        Where it was read from.
    angles_deg : (views,) array, degrees
        The nominal angles in its files, or None.
    instrument : Instrument
        What else its files say.
    reading : Reading
        The options that it was read with. None from `Scan.of`.
    steps : (views,) int array
        Where numbered frames are missing: how many steps each view lies after the first. Else None.
    excluded : tuple of int
        The views that were left out. They are NaN.
    notes, warnings : tuple of str
        What was decided while reading, and what to beware of.
    stored : function
        Takes a view's index, and gives its (rows, columns) values before `exposure` is applied.
    exposure : object
        Its `attenuation(values)` turns those into attenuation. Its other members are not public.
    """

    views: int
    rows: int
    columns: int
    stored: Callable[[int], Stored] = field(repr=False)
    exposure: Exposure = field(default_factory=Exposure, repr=False)
    name: str = "array"
    angles_deg: Floats | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _sinogram: Floats | None = field(default=None, repr=False)
    instrument: Instrument = field(default=Instrument(), repr=False)
    reading: Reading | None = field(default=None, repr=False)
    steps: Ints | None = field(default=None, repr=False)
    excluded: tuple[int, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, attenuation: Floats) -> "Scan":
        """Wrap clean attenuation that is already in memory. Unlike `read`, it checks and masks nothing.

        Parameters
        ----------
        attenuation : (views, columns) or (views, rows, columns) array
            The views.

        Returns
        -------
        Scan
            Without angles.
        """
        values = np.asarray(attenuation, dtype=np.float32)
        stack = values[:, None] if values.ndim == 2 else values
        views, rows, columns = stack.shape
        return cls(views, rows, columns, stack.__getitem__, _sinogram=stack[:, 0] if rows == 1 else None)

    @property
    def shape(self) -> tuple[int, ...]:
        """(views, columns) for a sinogram, and (views, rows, columns) for a stack."""
        return (self.views, self.columns) if self.rows == 1 else (self.views, self.rows, self.columns)

    def view(self, index: int) -> Floats:
        """Load one view.

        Parameters
        ----------
        index : int
            The view, from 0.

        Returns
        -------
        (rows, columns) float32 array
            Attenuation.
        """
        return self.exposure.attenuation(self.stored(index))

    def sinogram(self, first_row: int = 0, last_row: int | None = None) -> Floats:
        """The mean of a band of rows, in every view.

        Parameters
        ----------
        first_row, last_row : int
            Both are included. By default, the band has all rows.

        Returns
        -------
        (views, columns) array
            Attenuation.
        """
        if self._sinogram is not None:
            return self._sinogram
        indices = tracked(range(self.views), "Reading the views", self.views)
        return np.stack([self.line(index, first_row, last_row) for index in indices])

    def line(self, index: int, first_row: int, last_row: int | None) -> Floats:
        """The mean of a band of rows, in one view.

        Parameters
        ----------
        index : int
            The view, from 0.
        first_row, last_row : int
            Both are included. None for the last row means the detector's last.

        Returns
        -------
        (columns,) array
            Attenuation.
        """
        band = slice(first_row, None if last_row is None else last_row + 1)
        return mean_of_trusted(self.exposure.attenuation(self.stored(index), band))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        views = np.stack([self.view(index) for index in range(self.views)])
        return views.reshape(self.shape).astype(dtype or np.float32, copy=False)


def included(scan: Scan) -> Ints:
    """The views that were not left out."""
    return np.delete(np.arange(scan.views), list(scan.excluded))


def mean_of_trusted(rows: Floats) -> Floats:
    """The mean along the first axis of the values that are not NaN."""
    trusted = np.isfinite(rows)
    with np.errstate(invalid="ignore"):
        return np.where(trusted, rows, 0).sum(axis=0) / trusted.sum(axis=0, dtype=np.float32)


def steps_of(scan: Scan) -> Ints:
    """How many steps of the stage each view lies after the first."""
    return np.arange(scan.views) if scan.steps is None else scan.steps
