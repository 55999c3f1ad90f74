"""Any trajectory, beam, order and start, for finding calibrations that are wrong and do not say so."""

from dataclasses import replace

import numpy as np

from trials.trajectories import mistakes, objects, paths, routes
from trials.trajectories.frames import any_frame
from trials.trajectories.plan import Plan
from trials.trajectories.scan import by_flags, scanned
from trials.unmarked.plan import either_way

_GOLDEN = (np.sqrt(5) - 1) / 2


def sweep_case(seed):
    random = np.random.default_rng(seed)
    plan = _full_circle(random)
    route = str(random.choice(list(routes.STACKS) if plan.rows > 1 else routes.SINOGRAMS))
    plan = replace(plan, **routes.STACKS[route](random, plan))
    plan, order = _ordered(random, plan)
    plan, motion, options = _moving(random, plan)
    words = [route, *_described(plan), *order, *motion]

    start, luck = paths.nominal(plan), random.random()
    if luck > 0.75 and route in ("circle", "laminography"):
        case = by_flags(scanned(plan, start, random, [*words, "flags for a start"]), plan, angles=bool(order))
    else:
        mistake = []
        if luck < 0.2:
            plan, mistake = mistakes.off(random, plan)
        elif luck < 0.33:
            start, mistake = mistakes.wrong(random, plan)
        frame, framing = any_frame(random, plan)
        # Which angle a view has is plain only where the sample turns about x3.
        plain = plan.path not in paths.OVER_FIXED_DETECTOR and "turned frame" not in framing
        case = scanned(plan, start, random, words + mistake + framing, frame, angles_count=plain)
    return replace(case, options=case.options | options)


def _full_circle(random):
    stack, marked, columns = random.random() < 0.88, random.random() < 0.6, int(random.integers(110, 201))
    oblong = stack and random.random() < 0.2
    return Plan(
        columns=columns,
        rows=round(columns * random.uniform(0.55, 0.75)) if stack else 1,
        aspect=round(float(np.exp(either_way(random, 0.08, 0.4))), 2) if oblong else 1.0,
        path=paths.circle,
        progress=np.linspace(0, 1, random.integers(40 if marked else 70, 121 if stack else 181), endpoint=False),
        first_deg=random.choice([0, random.uniform(-180, 180)]),
        arc_deg=either_way(random, 360, 360),
        distance_px=columns * either_way(random, 1.6, 5) if random.random() < 0.65 else None,
        magnification=random.uniform(1.3, 4),
        offset_px=tuple(columns * random.uniform(-1, 1, 2) * [0.04, 0.025 * stack]),
        tilt_deg=random.uniform(-1.5, 1.5) * stack,
        slant_deg=random.uniform(-1, 1) * (random.random() < 0.2),
        sample=objects.rod if marked and random.random() < 0.4 else objects.core,
        fill=random.uniform(0.55, 0.74),
        middle_px=(*columns * random.uniform(-0.025, 0.025, 2), 0.0),
        attenuation=random.uniform(0.7, 1.5),
        layout=objects.around,
        balls=int(random.integers(6, 12) if stack else random.integers(4, 7)) * marked,
        ball_radius_px=random.uniform(2.4, 3.8),
        ball_attenuation=random.uniform(0.7, 1.4),
        photons=10 ** random.uniform(3.4, 4.4),
        hardening=random.choice([0, random.uniform(0.2, 0.5)]),
        blur_px=random.choice([0, random.uniform(0.4, 0.8)]),
    )


def _described(plan):
    beam = "cone" if plan.point_source else "parallel"
    words = [beam, "balls" if plan.balls else "bare", "stack" if plan.rows > 1 else "one row"]
    return words + ["oblong pixels"] * (plan.aspect != 1) + ["slanted detector"] * bool(plan.slant_deg)


def _ordered(random, plan):
    luck = random.random()
    if luck < 0.1:
        return replace(plan, progress=random.permutation(plan.progress)), ["shuffled"]
    if luck < 0.2:
        return replace(plan, progress=_GOLDEN * np.arange(plan.views) % 1), ["golden angle"]
    return plan, []


def _moving(random, plan):
    """The plan with its motion, words for that, and the options that allow for it."""
    # Without balls, the nominal angles are trusted.
    play = random.choice([0, random.uniform(0.05, 0.4)]) * bool(plan.balls)
    luck, size = random.random(), random.uniform(0.3, 1.5)
    if luck < 0.3:
        # Only a turn about the one axis is left to a steady stage.
        one_axis = plan.path not in (*paths.OVER_FIXED_DETECTOR, paths.two_circles) and not plan.swing_deg
        return replace(plan, play_deg=play * one_axis), ["steady"], {"steady": True}
    plan = replace(plan, play_deg=play)
    if luck < 0.6 and plan.path in paths.OVER_FIXED_DETECTOR:
        return replace(plan, detector_jitter_px=size), ["detector jitter"], {}
    if luck < 0.4 and plan.point_source:
        return replace(plan, spot_drift_px=4 * size), ["spot drift"], {}
    plan = replace(plan, jitter_px=(size, size * random.uniform(0.5, 1)))
    if luck > 0.88 and plan.balls and plan.rows > 1:
        return replace(plan, rocking_deg=random.uniform(0.1, 0.3)), ["rocking"], {"fit": "pose"}
    return plan, ["jitter"], {}
