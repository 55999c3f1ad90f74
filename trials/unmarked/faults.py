"""What real scans suffer from, as changes to a plan."""

from dataclasses import replace

import numpy as np

from trials.unmarked import samples
from trials.unmarked.plan import either_way


def everyday(plan, random):
    """With the slight faults that no scan is without."""
    return replace(
        plan,
        photons=10 ** random.uniform(3.5, 4.5),
        gain=random.uniform(0, 0.004),
        flux_drift=random.uniform(0, 0.02),
        blur_px=random.uniform(0.3, 0.7),
        play_deg=random.uniform(0, 0.01),
        hardening=random.uniform(0.1, 0.4) * _cone(plan),
        slant_deg=random.uniform(-0.15, 0.15) * _cone(plan),
    )


def with_faults(plan, count, random):
    """The plan with up to this many real faults that can befall it, and their names."""
    possible = [name for name, (befalls, _) in FAULTS.items() if befalls(plan)]
    drawn, names = random.choice(possible, count, replace=False), []
    for name, (befalls, changes) in FAULTS.items():
        # An earlier fault may rule out a later one.
        if name in drawn and befalls(plan):
            plan, names = replace(plan, **changes(plan, random)), [*names, name]
    return plan, names


def _any(plan):
    return True


def _cone(plan):
    return plan.distance_px is not None


def _stack(plan):
    return plan.height > 1


def _counts(plan):
    return plan.signal == "transmission"


def _whole_in_parallel(plan):
    return _counts(plan) and not _cone(plan) and plan.fill < 1


def _arc_deg(plan):
    return round(abs(plan.angles_deg[1] - plan.angles_deg[0]) * plan.views, 6)


def _closes(plan):
    return _arc_deg(plan) in (180, 360) and plan.step_scale == 1


def _within(field, low, high):
    return lambda plan, random: {field: random.uniform(low, high)}


def _signed(field, low, high):
    return lambda plan, random: {field: either_way(random, low, high)}


def _restated(plan, factor):
    return plan.angles_deg[0] + factor * (plan.angles_deg - plan.angles_deg[0])


def _wrong_range(plan, random):
    """The owner gives one of the usual ranges, and not the one that was used."""
    factor = random.choice([arc for arc in (180, 360) if arc != _arc_deg(plan)]) / _arc_deg(plan)
    return {"angles_deg": _restated(plan, factor), "step_scale": 1 / factor}


def _fluorescence(plan, random):
    changes = {"signal": "emission", "sample": samples.cells, "photons": random.uniform(300, 3000)}
    return changes | {"self_absorption": random.uniform(0.3, 1.5)}


def _jitter(plan, random):
    """Slight if the owner takes the stage to be steady, and else more than usual."""
    size = random.uniform(0.3, 1.2) if plan.steady else random.uniform(2.5, 5)
    return {"jitter_px": (size, size * random.uniform(0.3, 1))}


def _offset(plan, random):
    """A detector that is mounted well off the beam's middle, and askew."""
    centre = plan.centre_px + plan.width * either_way(random, 0.06, 0.14)
    if not _stack(plan):
        return {"centre_px": centre}
    row = plan.height * either_way(random, 0.15, 0.4) * _cone(plan)
    return {"centre_px": centre, "source_row_px": row, "tilt_deg": plan.tilt_deg + either_way(random, 1, 3)}


# Each fault's name, whether it can befall a plan, and the changes that it draws. They are applied in this order.
FAULTS = {
    "self-absorption": (_whole_in_parallel, _fluorescence),
    "phase ramps": (_whole_in_parallel, lambda plan, random: {"signal": "phase", "ramps": random.uniform(0.1, 0.8)}),
    "wrong range": (_any, _wrong_range),
    "angle scale": (
        lambda plan: plan.step_scale == 1,
        lambda plan, random: {"step_scale": 1 + either_way(random, 0.003, 0.04)},
    ),
    "unstated end view": (_closes, lambda plan, random: {"step_scale": plan.views / (plan.views - 1)}),
    "end view": (_closes, lambda plan, random: {"angles_deg": _restated(plan, plan.views / (plan.views - 1))}),
    "play": (_any, _within("play_deg", 0.05, 0.4)),
    "gain pattern": (_counts, _within("gain", 0.01, 0.04)),
    "dead lines": (_counts, lambda plan, random: {"dead_lines": int(random.integers(1, 6))}),
    "no flat": (
        _counts,
        lambda plan, random: {"profile": random.uniform(0.1, 0.5), "gain": random.uniform(0.01, 0.03)},
    ),
    "blur": (_any, _within("blur_px", 1.2, 2.5)),
    "lag": (_counts, _within("lag", 0.04, 0.25)),
    "slant": (_cone, _signed("slant_deg", 0.5, 3)),
    "offset": (lambda plan: abs(plan.centre_px) < 0.2 * plan.width, _offset),
    "distortion": (_any, _signed("distortion_px", 0.4, 2)),
    "hardening": (_counts, lambda plan, random: {"hardening": random.uniform(0.55, 0.75), "attenuation": 4.0}),
    "scatter": (_counts, _within("scatter", 0.1, 0.4)),
    "flux drift": (_counts, _within("flux_drift", 0.05, 0.25)),
    "moving profile": (_counts, _within("moving_profile", 0.015, 0.07)),
    "focal spot drift": (_cone, _within("spot_drift_px", 0.7, 3.5)),
    "fringes": (_counts, _within("fringes", 0.15, 0.5)),
    "low dose": (_any, lambda plan, random: {"photons": np.exp(random.uniform(np.log(60), np.log(500)))}),
    "jitter": (_any, _jitter),
    "drift": (_any, _within("drift_px", 1, 6)),
    "wobble": (_stack, _within("wobble_deg", 0.05, 0.4)),
    "shrinkage": (_any, _within("shrinkage", 0.004, 0.025)),
    "loose part": (_any, _within("loose_px", 1.5, 6)),
    "pitch": (_stack, _signed("pitch_deg", 0.5, 3)),
}
