"""Named kinds of scan. Each takes a generator and draws a plan."""

import zlib
from dataclasses import replace

import numpy as np

from trials.trajectories import objects, paths
from trials.trajectories.motion import mounted
from trials.trajectories.plan import Plan
from trials.trajectories.scan import by_flags, scanned
from trials.unmarked.plan import either_way


def _count(random, low, high):
    return int(random.integers(low, high + 1))


def _turning(random, columns, rows, views):
    """A steady full turn in a parallel beam. Each size is a pair of limits."""
    return Plan(
        columns=_count(random, *columns),
        rows=_count(random, *rows),
        path=paths.circle,
        progress=np.linspace(0, 1, _count(random, *views), endpoint=False),
        arc_deg=either_way(random, 360, 360),
        offset_px=(random.uniform(-9, 9), random.uniform(-5, 5)),
        tilt_deg=random.uniform(-1.3, 1.3),
        sample=objects.core,
        fill=random.uniform(0.64, 0.74),
        middle_px=(*random.uniform(-4, 4, 2), 0.0),
        attenuation=random.uniform(1, 1.4),
        photons=random.uniform(8000, 12000),
    )


def _in_cone(plan, random, widths):
    return replace(plan, distance_px=plan.columns * either_way(random, *widths), magnification=random.uniform(1.6, 2.6))


def _with_balls(plan, random, layout, counts=(7, 10)):
    return replace(
        plan,
        layout=layout,
        balls=_count(random, *counts),
        ball_radius_px=random.uniform(2.8, 3.8),
        ball_attenuation=random.uniform(0.8, 1.1),
    )


def tomosynthesis(random):
    """The origin lies on the detector. Source and detector tremble each on their own."""
    columns, arc = _count(random, 224, 288), either_way(random, 32, 46)
    plan = Plan(
        columns=columns,
        rows=_count(random, 140, 180),
        path=paths.line_across,
        progress=np.linspace(0, 1, _count(random, 21, 31)),
        first_deg=-arc / 2,
        arc_deg=arc,
        distance_px=columns * random.uniform(2.3, 3.2),
        magnification=1.0,
        play_deg=random.uniform(0.1, 0.18),
        detector_jitter_px=random.uniform(0.8, 1.2),
        sample=objects.slab,
        fill=random.uniform(0.4, 0.6),
        middle_px=(0.0, -columns * random.uniform(0.19, 0.24), 0.0),
        attenuation=random.uniform(1.1, 1.3),
        photons=random.uniform(8000, 12000),
    )
    return _with_balls(plan, random, objects.in_slab, (8, 12))


def bare_laminography(random):
    return replace(
        _turning(random, (184, 232), (112, 144), (60, 84)),
        pitch_deg=either_way(random, 25, 38),
        jitter_px=(random.uniform(1.4, 2),) * 2,
        sample=objects.plate,
        attenuation=random.uniform(0.75, 0.9),
    )


def laminography_cone(random):
    plan = _with_balls(_in_cone(bare_laminography(random), random, (2.4, 3.4)), random, objects.on_plate)
    return replace(plan, play_deg=random.uniform(0.2, 0.4), jitter_px=(random.uniform(0.5, 0.9),) * 2)


def bare_saddle(random):
    return replace(
        _in_cone(_turning(random, (160, 192), (104, 124), (100, 132)), random, (1.9, 2.7)),
        swing_deg=either_way(random, 15, 25),
        jitter_px=(random.uniform(0.8, 1.2),) * 2,
        sample=objects.pebble,
        fill=random.uniform(0.6, 0.68),
    )


def saddle(random):
    return _with_balls(bare_saddle(random), random, objects.around)


def oblong(random):
    jitter, aspect = random.uniform(0.4, 0.7), random.uniform(1.12, 1.4) ** random.choice([1, 1, -1])
    plan = replace(
        _in_cone(_turning(random, (224, 280), (112, 144), (60, 84)), random, (1.8, 2.6)),
        aspect=round(float(aspect), 2),
        play_deg=random.uniform(0.2, 0.4),
        jitter_px=(jitter, 0.7 * jitter),
        sample=objects.rod,
        attenuation=random.uniform(0.8, 1.1),
    )
    return _with_balls(plan, random, objects.around)


def bare_helix(random):
    plan = _turning(random, (160, 192), (56, 72), (160, 200))
    return replace(
        plan,
        arc_deg=plan.arc_deg * random.uniform(1.8, 2.3),
        climb_px=plan.rows * either_way(random, 1.3, 1.7),
        offset_px=(plan.offset_px[0], 0.0),
        tilt_deg=0.0,
        jitter_px=(random.uniform(1, 1.4), 0.0),
    )


def lab_drift(random):
    plan = _in_cone(_turning(random, (160, 192), (84, 104), (104, 132)), random, (1.5, 2.3))
    # Only a part of the spot's way shows at the sample.
    drift = random.uniform(2, 3.5) / (1 - 1 / plan.magnification)
    return replace(plan, spot_drift_px=drift, hardening=random.uniform(0.3, 0.55))


# Each kind's plan, what its owner gives, and the blur in px that a calibration may leave.
_KINDS = {
    "tomosynthesis": (tomosynthesis, "start", 0.15),
    "laminography-cone": (laminography_cone, "start", 0.1),
    "laminography-cone by pitch": (laminography_cone, "flags", 0.1),
    "saddle": (saddle, "start", 0.1),
    "oblong": (oblong, "flags", 0.1),
    "bare-laminography": (bare_laminography, "flags", 0.2),
    "bare-helix": (bare_helix, "start", 0.4),
    "bare-saddle": (bare_saddle, "start", 0.5),
    "lab-drift": (lab_drift, "cold", 0.4),
    "lab-drift from the truth": (lab_drift, "truth", 0.4),
}
KINDS = {kind: blur_px for kind, (_, _, blur_px) in _KINDS.items()}


def case(kind, seed):
    draw, given, _ = _KINDS[kind]
    random = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    plan = draw(random)
    start = paths.nominal(plan)
    scan = scanned(plan, mounted(plan, start) if given == "cold" else start, random, [kind])
    if given == "truth":
        start = scan.vectors.copy()
        return replace(scan, start=start, options=scan.options | {"start": start})
    return by_flags(scan, plan) if given == "flags" else scan
