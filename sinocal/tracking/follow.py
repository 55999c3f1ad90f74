"""A free layout from detections in order of angle: where to seed it, and which of the grown layouts to keep."""

import numpy as np

from sinocal.fitting.mirror_views import order_settles_sides
from sinocal.fitting.start import Start
from sinocal.model import Cause, Detections, Freedom, NoFitError, Options
from sinocal.model.shadow import clearance
from sinocal.support.arrays import Ints, spread_indices
from sinocal.support.progress import stage
from sinocal.tracking.growth import Growth

_SEEDS = 8
# A long scan is first followed through about this many of its views, which is usually enough.
_COARSE_VIEWS = 56
# The share of all detections that a layout must explain to end the search, and to count at all.
_CONVINCING = 0.85
# Fewer views may be in order and still far apart.
_LEAST_TO_TEST, _ALIKE = 80, 0.7
# On a plane, chance explains hardly any.
_ACCEPTABLE = {1: 0.45, 2: 0.25}
# Two layouts are one if they share this much of their merit, and of their shadows.
_SAME = 0.75
_MANY_MARKERS = 24


@stage("Following the markers")
def follow(detections: Detections, options: Options) -> Start:
    """Grow a layout from one seed after another, as RANSAC draws its samples, and keep the one that explains most."""
    views, nominal = len(detections.place), options.nominal
    order: Ints = np.arange(views) if nominal is None else np.argsort(nominal, kind="stable")
    order = options.start.order if options.start else order
    ordered, options = detections.select(order), options.for_views(order)
    abscissa = np.arange(views, dtype=float) if nominal is None else nominal[order]
    if detections.dimensions == 1 and Freedom.ANGLE in options.free and not options.start and _unordered(ordered):
        raise NoFitError(Cause.LOST)
    least, coarse = options.free.least_markers, views // _COARSE_VIEWS
    trials = [(1, seed) for seed in _seeds(ordered, least)]
    if coarse > 1:
        trials = [(coarse, seed) for seed in _seeds(ordered.select(slice(None, None, coarse)), least)[:2]] + trials[
            : _SEEDS // 2
        ]
    # A trajectory leaves a seed less to guess, so more seeds would only put off its refusal.
    # Nor does a crowd need many: enough of it stands clear in any view.
    crowd = np.median(ordered.seen.sum(axis=1)) > 2 * _MANY_MARKERS
    trials = trials[: _SEEDS // 2] if options.start or crowd else trials
    grown, causes = [], []
    for count, (stride, seed) in enumerate(trials):
        try:
            grown.append(growth := Growth(ordered, abscissa, options, seed, stride))
            if growth.may_fold and not order_settles_sides(growth.beam, growth.solved, options):
                grown.append(growth.unfolded())
        except NoFitError as error:
            causes.append(error.failure.cause)
        best = max(grown, key=lambda growth: growth.rank, default=None)
        whole = best and best.solved.sum() > 0.9 * ordered.seen.any(axis=1).sum()
        if best and ((whole and best.merit > _CONVINCING - 0.05 * count) or _found_again(best, grown)):
            break
    best = max(grown, key=lambda growth: growth.rank, default=None)
    if best is None or best.merit < _ACCEPTABLE[detections.dimensions]:
        lost = Cause.OFF_THE_START if options.start else Cause.LOST
        raise NoFitError(Cause.NOTHING_TURNS if not grown and causes[:1] == [Cause.NOTHING_TURNS] else lost)
    back = np.argsort(order)
    beam, slot = best.beam.with_pose(best.beam.pose[back]), best.slot[back]
    return Start(beam, detections, slot, np.full(slot.shape[1], -1), "free")


def _found_again(best: Growth, grown: list[Growth]) -> bool:
    """Whether another seed has led to the same layout, which more of them would then hardly better.

    Only a few markers that leave much unexplained, with no start to go by, can go astray alike twice.
    """
    if not (best.merit > _CONVINCING or best.start or len(best.beam.points) > _MANY_MARKERS):
        return False
    own = best.explained
    rivals = (other.explained for other in grown if other is not best and other.merit > _SAME * best.merit)
    return any(np.sum(own & other) > _SAME * np.sum(own | other) for other in rivals)


def _unordered(detections: Detections) -> bool:
    """Whether neighbouring views are no more alike than distant ones, which no search could follow."""
    u = detections.place[detections.seen.sum(axis=1) >= 2, :, 0]
    if len(u) < _LEAST_TO_TEST:
        return False
    first = spread_indices(len(u) - 1, 100)

    def unlike(second: Ints) -> float:
        gaps = u[first, :, None] - u[second, None]
        # Each pair of detections proposes a shift, and the one that brings all nearest counts.
        shifts = gaps[:, :3, :3].reshape(len(gaps), -1, 1, 1)
        nearest = np.fmin.reduce(np.abs(gaps[:, None] - shifts), axis=3)
        cost = np.where(np.isnan(shifts[..., 0, 0]), np.inf, np.nansum(np.minimum(nearest, detections.spread), axis=2))
        return float(np.quantile(cost.min(axis=1), 0.4))

    distant = np.random.default_rng(0).integers(len(u), size=len(first))
    return unlike(first + 1) > max(_ALIKE * unlike(distant), detections.size)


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
