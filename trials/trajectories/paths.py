"""Trajectories. Each takes a plan and each view's play in rad, and gives ASTRA's vectors and the angles in rad.

The vectors are (views, 4, 3): the source or the rays' direction, the detector's middle, and its two pixel steps.
"""

import numpy as np
from scipy.spatial.transform import Rotation

_ACROSS, _DEEP, _UP = np.eye(3)
_CIRCLE_SHARE = 0.75


def _angles(plan, progress):
    return np.radians(plan.first_deg + plan.arc_deg * progress)


def _gantry(plan, angles, swing_deg=0.0, heights=0.0):
    """Source and detector face each other across the axis x3."""
    cos, sin, pitch = np.cos(angles), np.sin(angles), np.radians(plan.pitch_deg + swing_deg + 0 * angles)
    ray = np.column_stack([sin * np.cos(pitch), -cos * np.cos(pitch), -np.sin(pitch)])
    across = np.column_stack([cos, sin, 0 * cos])
    up, middle = plan.aspect * np.cross(ray, across), np.outer(heights + 0 * angles, _UP)
    if not plan.point_source:
        return np.stack([ray, middle, across, up], axis=1)
    source, scale = -plan.distance_px * ray, plan.magnification
    return np.stack([middle + source, middle + (1 - scale) * source, scale * across, scale * up], axis=1)


def circle(plan, play):
    """With a climb it is a helix, with a swing a saddle, and with a pitch laminography."""
    angles = _angles(plan, plan.progress)
    heights = plan.climb_px * (plan.progress - 0.5)
    return _gantry(plan, angles + play, plan.swing_deg * np.sin(2 * angles), heights), angles + play


def level_detector(plan, play):
    """Laminography whose detector is square to the axis."""
    vectors, angles = circle(plan, play)
    vectors[:, 3] = np.sign(plan.pitch_deg) * plan.aspect * np.cross(vectors[:, 2], _UP)
    return vectors, angles


def circle_and_line(plan, play):
    """The turning stops, and the gantry then passes along the axis."""
    angles = _angles(plan, (plan.progress / _CIRCLE_SHARE).clip(max=1)) + play
    along = (plan.progress - _CIRCLE_SHARE) / (1 - _CIRCLE_SHARE)
    return _gantry(plan, angles, heights=plan.climb_px * (along - 0.5) * (along >= 0)), angles


def two_circles(plan, play):
    """Their axes lean by the swing, to either side of x3."""
    second, progress = np.divmod(2 * plan.progress, 1)
    angles = _angles(plan, progress) + play
    leans = Rotation.from_rotvec(np.outer(plan.swing_deg * (2 * second - 1), _ACROSS), degrees=True)
    return _gantry(plan, angles) @ leans.as_matrix(), angles


def _over_fixed_detector(plan, slopes):
    """The detector is square to x2. `slopes` (views, 3) is the source's way aside, as a share of its distance."""
    vectors = np.empty((plan.views, 4, 3))
    vectors[:, 0] = plan.distance_px * (slopes - _DEEP)
    vectors[:, 1] = plan.distance_px * (plan.magnification - 1) * _DEEP
    vectors[:, 2:] = plan.magnification * np.array([_ACROSS, plan.aspect * _UP])
    return vectors


def _line(plan, play, direction):
    # The steps are equal in length, not in angle.
    ends = np.tan(_angles(plan, np.array([0, 1])))
    angles = np.arctan(np.interp(plan.progress, [0, 1], ends)) + play
    return _over_fixed_detector(plan, np.outer(np.tan(angles), direction)), angles


def line_across(plan, play):
    """The source passes from column to column. Its angle is seen from the origin."""
    return _line(plan, play, _ACROSS)


def line_up(plan, play):
    """The source passes from row to row."""
    return _line(plan, play, _UP)


def ring(plan, play):
    """The source circles the detector's normal, at the swing's angle to it."""
    angles = _angles(plan, plan.progress) + play
    way = np.outer(np.cos(angles), _ACROSS) + np.outer(np.sin(angles), _UP)
    return _over_fixed_detector(plan, np.tan(np.radians(plan.swing_deg)) * way), angles


OVER_FIXED_DETECTOR = (line_across, line_up, ring)


def nominal(plan):
    """The vectors that the plan's owner would write down."""
    return plan.path(plan, 0.0)[0]
