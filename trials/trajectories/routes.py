"""The sweep's trajectories. Each takes a generator and a plan for a full circle, and gives the fields to change."""

import numpy as np

from trials.trajectories import objects, paths
from trials.unmarked.plan import either_way


def _views(random, low, high, ends=False):
    return {"progress": np.linspace(0, 1, random.integers(low, high + 1), endpoint=ends)}


def _circle(random, plan):
    least = 230 if plan.point_source else 180
    return {"arc_deg": np.sign(plan.arc_deg) * random.choice([least, 360, 360])}


def _helix(random, plan):
    turns, rows = random.uniform(1.5, 3), int(random.integers(48, 80))
    climb = rows * plan.aspect * turns * either_way(random, 0.35, 0.75)
    balls = round(plan.balls * (0.6 + abs(climb) / (rows * plan.aspect)))
    return _views(random, 110, 180) | {"rows": rows, "arc_deg": turns * plan.arc_deg, "climb_px": climb, "balls": balls}


def _saddle(random, plan):
    return {"swing_deg": either_way(random, 8, 28), "sample": objects.pebble}


def _laminography(random, plan):
    on_plate = {"sample": objects.plate, "layout": objects.on_plate, "attenuation": random.uniform(0.7, 1)}
    return on_plate | {"pitch_deg": either_way(random, 20, 55)}


def _level_detector(random, plan):
    return _laminography(random, plan) | {"path": paths.level_detector, "pitch_deg": either_way(random, 40, 65)}


def _circle_and_line(random, plan):
    climb = plan.half_height_px * either_way(random, 0.8, 1.6)
    return _circle(random, plan) | _views(random, 80, 140) | {"path": paths.circle_and_line, "climb_px": climb}


def _two_circles(random, plan):
    leaning = {"path": paths.two_circles, "swing_deg": either_way(random, 10, 35), "sample": objects.pebble}
    return leaning | _views(random, 90, 160)


def _fixed_detector(random, plan):
    distance = plan.columns * random.uniform(2.2, 4)
    return {
        "distance_px": distance,
        "magnification": 1 + plan.columns * random.uniform(0.19, 0.3) / distance,
        "sample": objects.slab,
        "layout": objects.in_slab,
    }


def _line_across(random, plan):
    arc = either_way(random, 24, 50)
    line = {"path": paths.line_across, "first_deg": -arc / 2, "arc_deg": arc}
    return _fixed_detector(random, plan) | _views(random, 25, 45, ends=True) | line


def _line_up(random, plan):
    return _line_across(random, plan) | {"path": paths.line_up}


def _ring(random, plan):
    ring = {"path": paths.ring, "swing_deg": random.uniform(10, 22)}
    return _fixed_detector(random, plan) | _views(random, 25, 60) | ring


STACKS = {
    "circle": _circle,
    "helix": _helix,
    "saddle": _saddle,
    "laminography": _laminography,
    "laminography with a level detector": _level_detector,
    "circle and line": _circle_and_line,
    "two circles": _two_circles,
    "tomosynthesis from column to column": _line_across,
    "tomosynthesis from row to row": _line_up,
    "circular tomosynthesis": _ring,
}
SINOGRAMS = ("circle", "tomosynthesis from column to column")
