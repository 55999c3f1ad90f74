"""Whether a start says more than nominal angles and distances do."""

from dataclasses import replace

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.upright import at_the_origin, cone_through, steadied
from sinocal.beams.vectors import field_points, misses
from sinocal.markerless.moves import centre_of
from sinocal.model import Detector, Freedom, Options
from sinocal.support.arrays import breadth

# In pixels: what a start may hold beyond a circle, where the fit would keep that, and where markers find it anew.
_NEGLIGIBLE, _FOUND_ANEW = 0.05, 0.5
# In widths of the detector: shifts that are only jitter.
_JITTER = 0.04
# Its rays turn with the detector, to this share of the angle.
_IN_STEP = 0.01
# A circle's detector leans by less than this against the axis.
_UPRIGHT = np.radians(3)


def to_fit(options: Options, detector: Detector, bare: bool) -> Options:
    """Without the start, where that only lends the result its frame and the axis its nominal place.

    A `bare` fit uses no markers.
    """
    if options.start is None:
        return options
    if _is_plain_circle(options, detector, bare):
        cone = cone_through(at_the_origin(options.start), options.start.point_source)
        return replace(options, start=None, axis_offset_px=centre_of(cone))
    # Measured markers place each view on their own, and count its angle about an axis of their own.
    if options.rig.markers and breadth(options.rig.markers) > 1 and Freedom.NOD in options.free:
        return replace(options, start=None, angles_deg=None if Freedom.ANGLE in options.free else options.angles_deg)
    return options


def _is_plain_circle(options: Options, detector: Detector, bare: bool) -> bool:
    """If so, all the ways to calibrate a circle serve."""
    start, steady = options.start, options.free.steady
    assert start is not None
    cone = cone_through(at_the_origin(start), start.point_source)
    # Over a short arc, rays that swing against the detector leave no blur, but another shape.
    if cone.pose[:, Pose.RAYS][:, 1:].std(axis=0).max() > _IN_STEP * cone.pose[:, Pose.STEPPED].std():
        return False
    circle = steadied(cone)
    if bare:
        circle = replace(circle, slant=-circle.perspective * centre_of(circle))
        circle = circle if start.point_source else replace(circle, pitch=0.0, rise=0.0)
    jitter = float(np.std(cone.pose[:, Pose.BOTH_SHIFTS], axis=0).max())
    if not steady and not (bare and start.point_source) and jitter < _JITTER * detector.columns:
        own = [Pose.SHIFT, Pose.VERTICAL_SHIFT, *[Pose.LOG_MAGNIFICATION] * start.point_source]
        circle.pose[:, own] = cone.pose[:, own]
    field = field_points(detector.columns, detector.rows * (start.dimensions - 1))
    blur = misses(circle.matrices(), cone.matrices(), field).mean()
    return bool(start.turns and abs(cone.pitch) < _UPRIGHT and blur < (_NEGLIGIBLE if bare or steady else _FOUND_ANEW))
