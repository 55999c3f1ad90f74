"""Starts that are off, or plainly wrong. A wrong one may still be the truth's mirror image, and so leave no blur."""

from dataclasses import replace

from trials.trajectories import paths
from trials.unmarked.plan import either_way


def off(random, meant):
    """The true plan of an instrument that misses the meant one, and a word for each way in which it does."""
    changes = {"offset off": {"offset_px": (meant.columns * either_way(random, 0.05, 0.12), meant.offset_px[1])}}
    if meant.point_source:
        changes["distance off"] = {"distance_px": meant.distance_px * (1 + either_way(random, 0.01, 0.05))}
    if meant.rows > 1 and meant.path not in paths.OVER_FIXED_DETECTOR:
        changes["pitch off"] = {"pitch_deg": meant.pitch_deg + either_way(random, 0.5, 2)}
    if meant.climb_px:
        changes["climb off"] = {"climb_px": meant.climb_px * (1 + either_way(random, 0.02, 0.1))}
    words = random.permutation(list(changes))[: random.integers(1, len(changes) + 1)].tolist()
    return replace(meant, **{name: value for word in words for name, value in changes[word].items()}), words


def wrong(random, plan):
    """The vectors of a start that its owner got wrong, and a word for how."""
    word = str(random.choice(["other sense", "half the arc", "rows upside down"][: 2 + (plan.rows > 1)]))
    if word == "rows upside down":
        return paths.nominal(plan) * [[1], [1], [1], [-1]], [word]
    factor = -1 if word == "other sense" else 0.5
    return paths.nominal(replace(plan, first_deg=factor * plan.first_deg, arc_deg=factor * plan.arc_deg)), [word]
