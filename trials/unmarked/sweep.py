"""Scans of any beam, arc and object, two thirds of which break the model in one or two ways."""

from dataclasses import replace

import numpy as np

from trials.unmarked import samples
from trials.unmarked.faults import everyday, with_faults
from trials.unmarked.plan import Plan, either_way, steps
from trials.unmarked.scan import scanned

# Each choice with its weight.
_CONE_ARCS = {"full turn": 11, "short scan": 4, "half fan": 3, "half turn": 1, "limited arc": 1}
_PARALLEL_ARCS = {"half turn": 10, "full turn": 4, "half fan": 2, "short scan": 1, "limited arc": 3}
_DISTANCES = {"distances given": 6, "distances withheld": 2, "distances wrong": 2}
_SAMPLES = {
    samples.grainy: 3,
    samples.with_inclusions: 3,
    samples.foam: 3,
    samples.fibres: 2,
    samples.machined: 2,
    samples.layered: 2,
    samples.nut: 2,
    samples.nearly_plain: 1,
}
_FAULT_COUNTS = {0: 5, 1: 6, 2: 4}


def sweep_case(seed):
    """The scan of this seed. Its `faults` name the beam, the arc and the object, and end with what is amiss."""
    random = np.random.default_rng(seed)
    plan, words = sweep_plan(random)
    return scanned(plan, random, words)


def sweep_plan(random):
    """A plan, and the words that describe it."""
    cone, stack = random.random() < 0.55, random.random() < 0.6
    arc = _one_of(_CONE_ARCS if cone else _PARALLEL_ARCS, random)
    plan = _mounted(_instrument(cone, stack, arc, random), arc, random)
    plan, faults = with_faults(everyday(plan, random), _one_of(_FAULT_COUNTS, random), random)
    words = ["cone" if cone else "parallel", "stack" if stack else "sinogram", arc]
    words += ["steady" if plan.steady else "not steady", "truncated" if _overfills(plan, arc) else "whole"]
    words += ["off the axis"] * (plan.off_axis > 0.2) + ["axis along the rows"] * plan.sideways
    if cone:
        words.append(told := _one_of(_DISTANCES, random))
        shares = {"distances given": 1.0, "distances wrong": 1 + either_way(random, 0.01, 0.05)}
        plan = replace(plan, told_distance=shares.get(told))
    return plan, (*words, plan.sample.__name__.replace("_", " "), *(faults or ["everyday"]))


def _one_of(weights, random):
    shares = np.array(list(weights.values()))
    return list(weights)[random.choice(len(shares), p=shares / shares.sum())]


def _instrument(cone, stack, arc, random):
    sizes = ((112, 177), (48, 97), (60, 121)) if stack else ((256, 641), (1, 2), (120, 401))
    width, height, views = (int(random.integers(*limits)) for limits in sizes)
    widths = np.exp(random.uniform(np.log(1.5), np.log(8)))
    fan_deg = 2 * np.degrees(np.arctan(0.5 / widths)) * cone
    arcs = {
        "half turn": 180,
        "short scan": 180 + fan_deg + random.uniform(3, 25),
        "limited arc": random.uniform(110, 160),
    }
    arc_deg = arcs.get(arc, 360) * random.choice([-1, 1])
    steady = bool(random.random() < (0.7 if cone or arc == "half fan" else 0.45))
    jitter = random.uniform(0.3, 2) * (not steady and random.random() < 0.8)
    aside = either_way(random, 0.25, 0.43) if arc == "half fan" else random.uniform(-0.05, 0.05)
    return Plan(
        width=width,
        height=height,
        angles_deg=steps(arc_deg, views, random.choice([0, 0, -arc_deg / 2, random.uniform(-180, 180)])),
        steady=steady,
        distance_px=float(width * widths * random.choice([-1, 1])) if cone else None,
        magnification=np.exp(random.uniform(np.log(1.4), np.log(10))),
        centre_px=aside * width,
        source_row_px=height * random.uniform(-0.12, 0.12) * (cone and stack),
        tilt_deg=(random.normal(0, 0.8) + random.choice([0, 90, -90], p=[0.88, 0.06, 0.06])) * stack,
        jitter_px=(jitter, jitter * random.uniform(0.3, 1)),
        sample=_one_of(_SAMPLES, random),
    )


def _field(plan, arc):
    """The width that the scan covers, over the detector's."""
    return 1 + (2 if arc == "half fan" else -2) * abs(plan.centre_px) / plan.width


def _overfills(plan, arc):
    return plan.fill * (1 + plan.off_axis) > _field(plan, arc)


def _mounted(plan, arc, random):
    """With a sample that fits the field wherever it stands, or overfills it."""
    off_axis = random.uniform(0.3, 1.1) if random.random() < 0.15 else random.uniform(0, 0.12)
    fill = _field(plan, arc) * random.uniform(0.6, 0.88) / (1 + off_axis)
    if off_axis < 0.2 and random.random() < 0.35:
        # The sample must clear the source.
        room = 1.3 * abs(plan.distance_px or np.inf) / plan.width
        fill = min(_field(plan, arc) * random.uniform(1.15, 1.9), room)
    return replace(plan, fill=fill, off_axis=off_axis, attenuation=random.uniform(0.6, 2.6))
