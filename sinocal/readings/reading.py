"""What the pipeline asks of an input."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sinocal.beams import BEAMS
from sinocal.fitting.fit import Fit, Judge
from sinocal.fitting.on_centres import fit_centres
from sinocal.fitting.start import Start
from sinocal.model import Centres, Detections, Detector, Freedom, Options, Record, lay_out
from sinocal.support.arrays import Ints
from sinocal.support.errors import InputError

Made = TypeVar("Made")
# Ways to the same end, of which each is taken only if those before it fall short.
Ways = list[Callable[[], Made]]


class Reading(ABC):
    """One way to see an input. Its detections and fits count the `lit` views only.

    `band` holds the rows of a stack that serve as a sinogram. `notes` and `warnings` say what must be said of it.
    Its shadows are `rivalled` if the object has features that could pass for them.
    """

    lit: Ints
    rivalled = False
    band: tuple[int, int] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def detections(self, options: Options) -> Ways[Detections]:
        """The shadows to learn the layout from: a quick look first, if there is one."""

    @abstractmethod
    def candidates(self) -> tuple[Centres, int]:
        """For a refusal: whatever could be a marker, by the input's own views, and how many views were searched."""

    @abstractmethod
    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        """The fit that suits this input and the options' method."""

    def suffices(self, record: Record) -> bool:
        """Whether this result leaves nothing for a more patient reading to gain."""
        return True


class ScanReading(Reading):
    """A reading of images."""

    @abstractmethod
    def detected(self) -> tuple[Centres, Detections]:
        """The shadows that stand apart in every lit view, as a table and laid out."""


class CentresTable(Reading):
    """Centres that were detected before."""

    def __init__(self, centres: Centres, detector: Detector, options: Options) -> None:
        if centres.row is not None and (detector.rows == 1 or 2 not in BEAMS[options.rig.geometry]):
            if detector.rows == 1 and np.ptp(centres.row) > 1:
                raise InputError("The centres have rows, but the detector has one. Give --detector COLUMNSxROWS.")
            centres = replace(centres, row=None)
        if centres.row is None:
            require_line_freedoms(options)
        for name, values, size in (("column", centres.column, detector.columns), ("row", centres.row, detector.rows)):
            # Tracks that a program extended a little beyond the edge are common, and harmless.
            if values is not None and (outside := np.abs(values - size / 2) > 0.75 * size + 1).any():
                raise InputError(
                    f"A centre lies at {name} {values[outside][0]:g}, far outside the detector's {size} {name}s. "
                    "Check --detector, and that the centres are pixel coordinates from 0."
                )
        self.lit, self._centres, self._detections = np.arange(centres.views), centres, lay_out(centres, detector)

    def candidates(self) -> tuple[Centres, int]:
        return self._centres, len(self.lit)

    def detections(self, options: Options) -> Ways[Detections]:
        return [lambda: self._detections]

    def fit(self, start: Start, options: Options, judge: Judge) -> Fit:
        return fit_centres(start, options, judge)


def require_line_freedoms(options: Options) -> None:
    """Refuse what one line of pixels cannot show."""
    if options.free not in Freedom.ON_A_LINE:
        raise InputError("--fit needs a stack, or tracks with a row for each centre. Leave it out for a sinogram.")
