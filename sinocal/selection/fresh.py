"""The hypotheses that start from the images: how they are read, and the layout. The likeliest come first.

In the tables, the first row whose condition holds gives the answer.
"""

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

# Whether a stack is taken as a sinogram's lines or as balls, from a first look and the options.
READINGS: tuple[tuple[Callable[[Survey, Options], bool], tuple[str, ...]], ...] = (
    (lambda seen, options: not seen.frames or 2 not in BEAMS[options.rig.geometry], ("lines",)),
    (lambda seen, options: bool(options.rig.markers or options.start), ("balls",)),
    # Balls that pass through a band of rows are no rods.
    (lambda seen, options: bool(seen.kinds) and not seen.band_first and not seen.rods, ("balls",)),
    (lambda seen, options: seen.band_first and options.free in Freedom.ON_A_LINE, ("lines", "balls")),
    (lambda seen, options: True, ("balls", "lines")),
)
# The layouts, from the options with the hypothesis' own freedoms, and whether the shadows lie on a line of pixels.
LAYOUTS: tuple[tuple[Callable[[Options, bool], bool], tuple[str, ...]], ...] = (
    (lambda options, line: options.start is not None, ("free",)),
    (lambda options, line: options.rig.layout == "bars", ("bars",)),
    (lambda options, line: bool(options.rig.markers) and breadth(options.rig.markers) > 1, ("measured",)),
    (lambda options, line: not line and options.free.steady, ("column", "free")),
    (lambda options, line: not line or Freedom.ANGLE not in options.free, ("free",)),
    (lambda options, line: options.rig.layout == "cross", ("cross",)),
    (lambda options, line: options.rig.layout == "auto", ("cross", "free")),
    (lambda options, line: True, ("free",)),
)


def fresh_hypotheses(given: Scan | Centres, options: Options, first_look: FirstLook) -> Iterator[Hypothesis]:
    """These free the shifts (unless of a column) and the axis' pitch, even where the options hold them.

    Outliers are then judged by a model that can fit. Such a hypothesis is not admissible: `as_asked` follows it.
    """
    freedoms = _freedoms(options)
    for way, (images, fixed_pattern) in enumerate(_ways_to_read(given, options, first_look)):
        line = images in _SINOGRAMS or (isinstance(given, Centres) and given.row is None)
        for free, sample in product(freedoms, _samples(given.views, images, fixed_pattern, options)):
            own_options = replace(options, free=options.free | free & Freedom.ANGLE)
            for layout in next(layouts for holds, layouts in LAYOUTS if holds(own_options, line)):
                own = free & ~Freedom.SHIFT | Freedom.CENTRE if layout == "column" else free
                admissible = own.steady == options.free.steady and not options.free.holds_pitch
                hypothesis = Hypothesis(images, layout, own, fixed_pattern, sample, admissible=admissible)
                yield hypothesis
                # A start can be written for other conventions, and nominal angles can be wrong even in their order.
                if options.start and way == 0 and free == freedoms[0]:
                    yield from (replace(hypothesis, misreading=how) for how in options.start.misreadings)
                if not options.start and layout == "free" and _out_of_order(options):
                    yield replace(hypothesis, stored_order=True)


def likeliest(fresh: Iterator[Hypothesis]) -> Iterator[Hypothesis]:
    """Those that share the first one's detections."""
    first = next(fresh)
    yield first
    for other in takewhile(lambda other: other.way_to_read == first.way_to_read, fresh):
        if other.sample == first.sample:
            yield other


def _freedoms(options: Options) -> list[Freedom]:
    """Markers that can check trusted angles still do: the stage's wobble then spares the shifts."""
    free = options.free.plus(Freedom.SHIFT | Freedom.PITCH)
    if options.perspective:
        free |= Freedom.PERSPECTIVE
    return [free] if options.free.steady or Freedom.ANGLE in free else [free | Freedom.ANGLE, free]


def _samples(views: int, images: Images, fixed_pattern: bool, options: Options) -> tuple[int, ...]:
    if images not in _SINOGRAMS or options.method != "refined" or options.start:
        return (0,)
    return _SAMPLES if views > _SAMPLES[0] and not fixed_pattern else _SAMPLES[:1]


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
    lines = [Images.SINOGRAM] if options.method == "moments" else list(_SINOGRAMS)
    if seen is None:
        return lines
    balls = [Images.BALLS, Images.WHITENED_BALLS]
    if seen.cluttered or not seen.kinds:
        balls.reverse()
    if seen.frames and small_radius(seen.frames[0].size) and not options.radius_px:
        balls.append(Images.SMALL_BALLS)
    order = next(order for holds, order in READINGS if holds(seen, options))
    return [images for kind in order for images in (lines if kind == "lines" else balls)]


def _out_of_order(options: Options) -> bool:
    """Whether nominal angles that are fitted differ from the views' order."""
    return Freedom.ANGLE in options.free and options.angles_deg is not None and not monotonic(options.angles_deg)
