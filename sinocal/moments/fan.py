"""Konik and Desbat's closed form for a fan beam whose source moves on a line.

Bar l is parallel to the detector at x1 = C, with its markers' mean at x2 = p. With r = C/(D − C), a marker's
shadow is magnified by 1 + r, and the range conditions of orders 1 and 2 are

    mean = (1 + r)·p − r·λ + s        M2 = (1 + r)²·m2

where M2 and m2 are the centred second moments of the shadows and of the known offsets. View 0 has λ = s = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinocal.model import Cause, NoFitError
from sinocal.moments.parallel import moment
from sinocal.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class FanEstimate:
    """λ and s for each view, and C and p for each bar."""

    source: Floats
    shift: Floats
    depth: Floats
    place: Floats


def fan_estimate(
    shadows: Sequence[Floats], offsets: Sequence[Floats], distance: float, pooled: bool = True
) -> FanEstimate:
    """Solve from each bar's shadows (views, markers). The paper takes r from view 1; pooling takes all views."""
    pairs = zip(shadows, offsets, strict=True)
    magnification = np.column_stack([np.sqrt(moment(bar, 2) / moment(known[None], 2)) for bar, known in pairs])
    r = (magnification.mean(axis=0) if pooled else magnification[1]) - 1
    std = np.linalg.norm(magnification.std(axis=0)) / np.sqrt(len(magnification))
    if np.ptp(r) < 4 * std * pooled + 1e-6:
        raise NoFitError(Cause.ONE_DEPTH)
    means = np.column_stack([bar.mean(axis=1) for bar in shadows])
    source, shift = np.linalg.lstsq(np.column_stack([-r, np.ones(len(r))]), (means - means[0]).T)[0]
    return FanEstimate(source, shift, distance * r / (1 + r), means[0] / (1 + r))
