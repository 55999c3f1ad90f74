"""Samples as lists of solids, and layouts of balls as places (balls, 3). Each takes a generator and a plan."""

import numpy as np
from scipy.spatial.transform import Rotation

from trials.unmarked import samples
from trials.unmarked.solids import BALL, BOX, Solid

_PLATE_HALF_PX = 8.0


def ball(place, radius, density):
    return Solid(BALL, place, radius * np.eye(3), density)


def _half_height_seen(plan):
    if plan.rows == 1:
        return 0.0
    lean = np.radians(abs(plan.pitch_deg) + abs(plan.swing_deg))
    seen = plan.half_height_px + abs(plan.climb_px) / 2 + abs(plan.offset_px[1]) + plan.radius_px * np.sin(lean)
    return seen * (1 + plan.radius_px / abs(plan.distance_px or np.inf))


def core(random, plan):
    """A column of grains, pores and a few blocks."""
    return samples.with_inclusions(random, plan.radius_px, _half_height_seen(plan))


def rod(random, plan):
    return samples.rod(random, plan.radius_px, _half_height_seen(plan))


def _in_ball(random, count):
    ways = random.normal(size=(count, 3))
    return ways / np.linalg.norm(ways, axis=1, keepdims=True) * np.cbrt(random.random((count, 1)))


def pebble(random, plan):
    """A round stone with grains, pores and a few blocks, which a robot can show from any side."""
    radius, solids = plan.radius_px, []
    for place in _in_ball(random, random.integers(130, 220)):
        size = radius * random.uniform(0.05, 0.13)
        solids.append(ball((radius - size) * place, size, random.uniform(-0.9, 1.1)))
    for place in _in_ball(random, random.integers(3, 6)):
        axes = Rotation.from_quat(random.normal(size=4)).as_matrix() * radius * random.uniform(0.08, 0.22, 3)
        solids.append(Solid(BOX, 0.62 * radius * place, axes, random.uniform(1, 2)))
    return [ball(np.zeros(3), radius, 1.0), *solids]


def plate(random, plan):
    """A board square to x3 that fills every view, with pads on both faces."""
    reach, pads = 0.9 * plan.columns, []
    for _ in range(random.integers(45, 70)):
        place = np.array([*random.uniform(-reach, reach, 2), _PLATE_HALF_PX * random.choice([-1, 1])])
        half_sizes = plan.columns * random.uniform(0.015, 0.067, 2)
        pads.append(Solid(BOX, place, np.diag([*half_sizes, 1.0]), random.uniform(3.5, 4.5)))
    return [Solid(BOX, np.zeros(3), np.diag([8 * reach, 8 * reach, _PLATE_HALF_PX]), 1.0), *pads]


def _slab_half_px(plan):
    return 0.17 * plan.columns


def slab(random, plan):
    """Tissue that is pressed against a detector square to x2, with lumps and pores."""
    depth, lumps = _slab_half_px(plan), []
    for _ in range(random.integers(40, 80) if plan.rows > 1 else 12):
        size = plan.columns * random.uniform(0.025, 0.07)
        place = random.uniform(-1, 1, 3) * [plan.radius_px, depth - size, plan.half_height_px]
        lumps.append(ball(place, size, random.uniform(-0.6, 0.45)))
    return [Solid(BOX, np.zeros(3), np.diag([3 * plan.columns, depth, 3 * plan.columns]), 1.0), *lumps]


def _apart(plan, draw):
    """Each ball that is close to an earlier one is drawn again. Where room is short, they may come nearer."""
    places, gap = draw(), 4 * plan.ball_radius_px
    while (close := np.tril(np.linalg.norm(places[:, None] - places, axis=2) < gap, -1).any(axis=1)).any():
        places[close], gap = draw()[close], 0.998 * gap
    return places


def around(random, plan):
    """Stuck to the sample's outside at even heights, so far as they stay in view while it swings."""
    radius = plan.radius_px + plan.ball_radius_px
    near = 1 - radius / abs(plan.distance_px or np.inf)
    lean = np.radians(abs(plan.pitch_deg) + abs(plan.swing_deg))
    reach = max(0.8 * near * plan.half_height_px - 0.6 * radius * np.sin(lean), 0.3 * plan.half_height_px)
    heights = (reach + abs(plan.climb_px) / 2) * np.linspace(-1, 1, plan.balls)

    def draw():
        plane = radius * random.uniform(0.9, 1.03, plan.balls) * np.exp(2j * np.pi * random.random(plan.balls))
        return np.column_stack([plane.real, plane.imag, heights])

    return _apart(plan, draw)


def on_plate(random, plan):
    """All in one plane."""
    radius = min(0.37 * plan.columns, 0.65 * plan.half_height_px / abs(np.sin(np.radians(plan.pitch_deg))))
    height = (_PLATE_HALF_PX + 1 + plan.ball_radius_px) * random.choice([-1, 1])

    def draw():
        plane = radius * np.sqrt(random.uniform(0.05, 1, plan.balls)) * np.exp(2j * np.pi * random.random(plan.balls))
        return np.column_stack([plane.real, plane.imag, np.full(plan.balls, height)])

    return _apart(plan, draw)


def in_slab(random, plan):
    """At any depth, and at even heights."""
    heights = 0.69 * plan.half_height_px * np.linspace(-1, 1, plan.balls)
    reach = [0.28 * plan.columns, 0.93 * _slab_half_px(plan)]
    return _apart(plan, lambda: np.column_stack([reach * random.uniform(-1, 1, (plan.balls, 2)), heights]))
