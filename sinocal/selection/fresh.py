"""The hypotheses that start from the images: how they are read, and the layout. The likeliest come first."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product, takewhile

from sinocal.beams import BEAMS
from sinocal.detection.survey import Survey
from sinocal.detection.textured import small_radius
from sinocal.model import Centres, Freedom, Hypothesis, Images, Options, Scan
from sinocal.support.arrays import breadth, monotonic

FirstLook = Callable[[bool], Survey | None]
_SINOGRAMS = (Images.SINOGRAM, Images.BINNED_SINOGRAM)
# A sinogram's layout is learnt from about this many views, or from more.
_SAMPLES = (96, 600)


def fresh_hypotheses(given: Scan | Centres, options: Options, first_look: FirstLook) -> Iterator[Hypothesis]:
    """These free the shifts (unless of a column) and the axis' pitch, even where the options hold them.

    Outliers are then judged by a model that can fit. Such a hypothesis is not admissible: `as_asked` follows it.
    """
    free = options.free.plus(Freedom.SHIFT | Freedom.PITCH)
    if options.perspective:
        free |= Freedom.PERSPECTIVE
    # Markers that can check trusted angles still do: the stage's wobble then spares the shifts.
    freedoms = dict.fromkeys([free if options.free.steady else free | Freedom.ANGLE, free])
    for way, (images, fixed_pattern) in enumerate(_ways_to_read(given, options, first_look)):
        line = images in _SINOGRAMS or (isinstance(given, Centres) and given.row is None)
        sampled = images in _SINOGRAMS and options.method == "refined" and not options.start
        samples = _SAMPLES[: 1 + (given.views > _SAMPLES[0] and not fixed_pattern)] if sampled else (0,)
        for free, sample in product(freedoms, samples):
            for layout in _layouts(options, line, Freedom.ANGLE in free):
                own = free & ~Freedom.SHIFT | Freedom.CENTRE if layout == "column" else free
                admissible = own.steady == options.free.steady and not options.free.holds_pitch
                hypothesis = Hypothesis(images, layout, own, fixed_pattern, sample, admissible=admissible)
                yield hypothesis
                # A start can be written for other conventions, and nominal angles can be wrong even in their order.
                if options.start:
                    likeliest = not way and free == next(iter(freedoms))
                    yield from (replace(hypothesis, misreading=how) for how in options.start.misreadings if likeliest)
                elif layout == "free" and Freedom.ANGLE in free & options.free and _out_of_order(options):
                    yield replace(hypothesis, stored_order=True)


def likeliest(fresh: Iterator[Hypothesis]) -> Iterator[Hypothesis]:
    """Those that share the first one's detections."""
    first = next(fresh)
    yield first
    yield from takewhile(lambda other: (other.way_to_read, other.sample) == (first.way_to_read, first.sample), fresh)


def _ways_to_read(given: Scan | Centres, options: Options, first_look: FirstLook) -> Iterator[tuple[Images, bool]]:
    """The two likeliest ways, the same without a fixed pattern, and then the rest."""
    if isinstance(given, Centres):
        yield Images.CENTRES, False
        return
    plain = _images(first_look(False), options)
    yield from ((images, False) for images in plain[:2])
    seen = first_look(True)
    yield from ((images, True) for images in (_images(seen, options) if seen else plain)[:2])
    yield from ((images, False) for images in plain[2:])


def _images(seen: Survey | None, options: Options) -> list[Images]:
    """A stack is followed in 3D if it holds balls, and taken as a sinogram if it holds rods or one row of balls."""
    lines = list(_SINOGRAMS[: 1 if options.method == "moments" else 2])
    if seen is None or not seen.frames or 2 not in BEAMS[options.rig.geometry]:
        return lines
    balls = [Images.BALLS, Images.WHITENED_BALLS][:: -1 if seen.cluttered or not seen.kinds else 1]
    balls += [Images.SMALL_BALLS] * bool(small_radius(seen.frames[0].size) and not options.radius_px)
    # Balls that pass through a band of rows are no rods.
    if options.rig.markers or options.start or (seen.kinds and not seen.band_first and not seen.rods):
        return balls
    return lines + balls if seen.band_first and options.free in Freedom.ON_A_LINE else balls + lines


def _layouts(options: Options, line: bool, finds_angles: bool) -> list[str]:
    rig = options.rig
    if options.start:
        return ["free"]
    if rig.layout == "bars":
        return ["bars"]
    if rig.markers and breadth(rig.markers) > 1:
        return ["measured"]
    if not line:
        return ["column", "free"] if options.free.steady else ["free"]
    return {"cross": ["cross"], "auto": ["cross", "free"]}.get(rig.layout, ["free"]) if finds_angles else ["free"]


def _out_of_order(options: Options) -> bool:
    return options.angles_deg is not None and not monotonic(options.angles_deg)
