"""A first look at a stack: balls to follow in 3D, or a band of rows that serves as a sinogram."""

from dataclasses import dataclass

import numpy as np

from sinocal.detection.balls import BallKind, learn_balls
from sinocal.detection.noise import weigh
from sinocal.detection.sizes import LEAST_COLUMNS, learn_sizes
from sinocal.model import Exposure, Scan, Stored
from sinocal.model.scan import included
from sinocal.support.arrays import Ints, filled, robust_std, spread_indices
from sinocal.support.progress import stage

_FRAMES = 4
# A stack with no more rows than this is one thick sinogram.
THIN_ROWS = 8
# More rows would lower the noise further, but a slight tilt would smear the rods.
_ROD_ROWS = 24
_MEDIAN_ROWS = 15
_NOISY = 0.08


@dataclass(frozen=True)
class Survey:
    """`band` holds the first and last row that best show rods, or the balls' row. It goes first if `band_first`.

    Where all balls lie in one row, `one_row` is that row, and `sign` makes them peaks. The `frames` were looked
    at under `exposure`, and the balls are `cluttered` if other features there are nearly as strong. There are `rods`
    if round shadows show in most rows.
    """

    frames: list[Stored]
    exposure: Exposure
    kinds: tuple[BallKind, ...]
    band: tuple[int, int]
    band_first: bool
    sign: float = 1.0
    one_row: float | None = None
    cluttered: bool = False
    rods: bool = False


@stage("Looking for markers in a few views")
def survey(scan: Scan, hint: float | None = None) -> Survey:
    """Look at a few views."""
    if scan.rows <= THIN_ROWS:
        return Survey([], scan.exposure, (), (0, scan.rows - 1), True)
    # The very first and last views of a tilt series are its worst.
    views = included(scan)
    views = views[np.unique(np.linspace(0.1 * len(views), 0.9 * len(views) - 1, _FRAMES).astype(int).clip(0))]
    frames = [scan.stored(int(view)) for view in views]
    exposure = _tamed(scan.exposure, frames[len(frames) // 2])
    balls = learn_balls(frames, exposure, hint)
    if balls is not None:
        radius = min(kind.radius for kind in balls.kinds)
        rows = [centres[:, 1] for centres in balls.centres if len(centres) >= 3]
        if len(rows) >= 2 and np.ptp(np.concatenate(rows)) < 0.8 * radius:
            middle, half = np.median(np.concatenate(rows)), max(0.4 * radius, 0.5)
            band = (max(int(np.ceil(middle - half)), 0), min(int(middle + half), scan.rows - 1))
            return Survey(
                frames, exposure, balls.kinds, band, True, float(np.sign(balls.kinds[0].height)), float(middle)
            )
    thirds = np.array_split(np.arange(scan.rows), 3)
    densities = [_rod_density(frames, scan, exposure, thirds[1])]
    if balls is None and not densities[0]:
        densities += [_rod_density(frames, scan, exposure, thirds[index]) for index in (0, 2)]
    third = thirds[(1, 0, 2)[int(np.argmax(densities))]]
    spare = max(len(third) - _ROD_ROWS, 0) // 2
    band = (int(third[spare]), int(third[-1 - spare]))
    if balls is None:
        return Survey(frames, exposure, (), band, max(densities) > 0)
    densest_ball = max(abs(kind.height) / kind.radius for kind in balls.kinds)
    return Survey(
        frames,
        exposure,
        balls.kinds,
        band,
        max(densities) > 0.7 * densest_ball,
        cluttered=balls.ambiguous,
        rods=max(densities) > 0,
    )


def _tamed(exposure: Exposure, frame: Stored) -> Exposure:
    """In a very noisy frame the logarithm turns the darkest noise into balls, so the scale is made nearly linear."""
    if exposure.beam is None:
        return exposure
    values = exposure.attenuation(frame, spread_indices(len(frame), 16))
    steps = values[:, 3:] - values[:, :-3]
    if robust_std(steps[np.isfinite(steps)]) < _NOISY * np.sqrt(2):
        return exposure
    return exposure.lifted(float(3 * np.exp(-np.nanmedian(values))))


def _rod_density(frames: list[Stored], scan: Scan, exposure: Exposure, rows: Ints) -> float:
    """Height over radius of the round shadows that show in most rows, as no column of balls does."""
    some = rows[spread_indices(len(rows), _MEDIAN_ROWS)]
    lines = np.array([np.quantile(filled(exposure.attenuation(frame, some)), 0.3, axis=0) for frame in frames])
    lines = lines[np.isfinite(lines).all(axis=1)]
    sizes = learn_sizes(weigh(lines)) if len(lines) and scan.columns >= LEAST_COLUMNS else None
    return 0.0 if sizes is None else float(np.max(sizes.shapes.height / sizes.shapes.radius))
