"""A free layout from detections in order of angle: where to seed it, and which of the grown layouts to keep."""

from contextlib import suppress

import numpy as np

from sinocal.fitting.start import Start
from sinocal.model import Detections, Freedom, Options
from sinocal.model.shadow import clearance
from sinocal.moments.factorise import NOTHING_TURNS
from sinocal.support.arrays import Floats, Ints, spread_indices
from sinocal.support.errors import CalibrationError
from sinocal.tracking.growth import LOST, Growth

_SEEDS = 8
# A long scan is first followed through about this many of its views, which is usually enough.
_COARSE_VIEWS = 56
# The share of all detections that a layout must explain to end the search, and to count at all.
_CONVINCING = 0.85
# Fewer views may be in order and still far apart.
_LEAST_TO_TEST, _ALIKE = 80, 0.7
# On a plane, chance explains hardly any.
_ACCEPTABLE = {1: 0.45, 2: 0.25}


def follow(detections: Detections, options: Options) -> Start:
    """Grow a layout from several seeds, and keep the one that explains most."""
    views, nominal = len(detections.place), options.nominal
    order = np.arange(views) if nominal is None else np.argsort(nominal, kind="stable")
    ordered = detections.select(order)
    abscissa = np.arange(views, dtype=float) if nominal is None else nominal[order]
    stride = views // _COARSE_VIEWS
    if views >= _LEAST_TO_TEST and detections.dimensions == 1 and Freedom.ANGLE in options.free and _unordered(ordered):
        raise CalibrationError(LOST)
    best = None
    if stride > 1:
        with suppress(CalibrationError):
            best = _best_growth(ordered.select(slice(None, None, stride)), abscissa[::stride], options, 2)
            best.fill_in(ordered, abscissa, stride)
    if best is None or best.merit < _CONVINCING - 0.1 or best.solved.mean() < 0.9 * ordered.seen.any(axis=1).mean():
        try:
            fine = _best_growth(ordered, abscissa, options, _SEEDS)
            best = fine if best is None or fine.merit > best.merit else best
        except CalibrationError:
            if best is None or len(best.slot) < views or best.merit < _ACCEPTABLE[detections.dimensions]:
                raise
    back = np.argsort(order)
    beam, slot = best.beam.with_pose(best.beam.pose[back]), best.slot[back]
    return Start(beam, detections, slot, np.full(slot.shape[1], -1), "free")


def _unordered(detections: Detections) -> bool:
    """Whether neighbouring views are no more alike than distant ones, which no search could follow."""
    u = detections.place[detections.seen.sum(axis=1) >= 2, :, 0]
    first = spread_indices(max(len(u) - 1, 0), 100)

    def unlike(second: Ints) -> float:
        gaps = u[first, :, None] - u[second, None]
        # Each pair of detections proposes a shift, and the one that brings all nearest counts.
        shifts = gaps[:, :3, :3].reshape(len(gaps), -1, 1, 1)
        nearest = np.fmin.reduce(np.abs(gaps[:, None] - shifts), axis=3)
        cost = np.where(np.isnan(shifts[..., 0, 0]), np.inf, np.nansum(np.minimum(nearest, detections.spread), axis=2))
        return float(np.quantile(cost.min(axis=1), 0.4))

    distant = np.random.default_rng(0).integers(max(len(u), 1), size=len(first))
    return len(u) >= _LEAST_TO_TEST and unlike(first + 1) > max(_ALIKE * unlike(distant), detections.size)


def _best_growth(detections: Detections, abscissa: Floats, options: Options, seeds: int) -> Growth:
    best, problem = None, LOST
    for attempt, middle in enumerate(_seeds(detections, options.free.least_markers)[:seeds]):
        try:
            growth = Growth(detections, abscissa, options, middle)
            growth.run()
        except CalibrationError as error:
            problem = str(error) if str(error) == NOTHING_TURNS and not attempt else problem
            continue
        best = growth if best is None or growth.merit > best.merit else best
        if best.merit > _CONVINCING - 0.05 * attempt and best.solved.mean() > 0.9 * detections.seen.any(axis=1).mean():
            break
    if best is None or best.merit < _ACCEPTABLE[detections.dimensions]:
        raise CalibrationError(problem)
    return best


def _seeds(detections: Detections, least: int) -> list[int]:
    """Views round which the usual number of shadows stand well apart, spread over the scan."""
    count = detections.seen.sum(axis=1)
    usual = np.quantile(count, 0.6)
    merit = -np.abs(count - usual) / max(usual, 1)
    if detections.dimensions == 1:
        radius = np.nan_to_num(detections.radius, nan=detections.size)
        gap = clearance(detections.place, radius)
        merit -= np.sum(gap[..., None] < [0.6, 1.5], axis=(1, 2)) / max(usual, 1)
    width = min(max(len(count) // 30, 1), 5)
    merit = np.convolve(np.pad(merit, width, constant_values=-1), np.hanning(2 * width + 1), mode="valid") / width
    merit -= 0.1 * np.abs(np.linspace(-1, 1, len(count)))
    merit[count < least] = -np.inf
    seeds: list[int] = []
    while len(seeds) < _SEEDS and np.isfinite(merit).any():
        seeds.append(int(merit.argmax()))
        merit[np.abs(np.arange(len(count)) - seeds[-1]) <= len(count) // (2 * _SEEDS)] = -np.inf
    return seeds
