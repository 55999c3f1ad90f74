"""Named kinds of scan. Each takes a generator and a scale for its sizes, and draws a plan."""

import zlib
from dataclasses import replace

import numpy as np

from trials.unmarked import samples
from trials.unmarked.plan import Plan, either_way, steps
from trials.unmarked.scan import scanned


def _count(random, low, high, scale):
    return round(scale * random.uniform(low, high))


def _stack(random, scale, arc_deg):
    return Plan(
        width=_count(random, 152, 184, scale),
        height=_count(random, 80, 100, scale),
        angles_deg=steps(arc_deg, _count(random, 100, 124, scale)),
        centre_px=scale * random.uniform(-7, 7),
        tilt_deg=random.uniform(-1.3, 1.3),
        sample=samples.with_inclusions,
        fill=random.uniform(0.62, 0.76),
        off_axis=random.uniform(0.04, 0.14),
        attenuation=random.uniform(1, 1.4),
        photons=random.uniform(8000, 12000),
    )


def _sinogram(random, scale, widths, views):
    return replace(
        _stack(random, scale, 360),
        width=_count(random, *widths, scale),
        height=1,
        angles_deg=steps(360, 2 * _count(random, *views, scale / 2)),
        tilt_deg=0.0,
        off_axis=random.uniform(0.02, 0.08),
        attenuation=random.uniform(2.3, 3.2),
        steady=True,
    )


def _in_cone(plan, random, widths=(1.4, 2.4)):
    return replace(
        plan,
        distance_px=plan.width * either_way(random, *widths),
        magnification=random.uniform(1.6, 3),
        source_row_px=plan.height * random.uniform(-0.11, 0.11) * (plan.height > 1),
        hardening=random.uniform(0.3, 0.55),
        steady=True,
    )


def _jittering(random, scale, arc_deg=180):
    jitter = random.uniform(1.3, 2)
    return replace(_stack(random, scale, arc_deg), jitter_px=(jitter, 0.7 * jitter))


def lab(random, scale):
    return _in_cone(_stack(random, scale, 360), random)


def lab_short(random, scale):
    plan = lab(random, scale)
    fan_deg = 2 * np.degrees(np.arctan(plan.width / 2 / abs(plan.distance_px)))
    return replace(plan, angles_deg=steps(180 + fan_deg + random.uniform(3, 12), plan.views))


def lab_truncated(random, scale):
    plan = _in_cone(_stack(random, scale, 360), random, (1.6, 2.4))
    return replace(plan, fill=random.uniform(1.25, 1.6), attenuation=random.uniform(1.9, 2.5))


def lab_half_fan(random, scale):
    plan, aside = _in_cone(_stack(random, scale, 360), random, (2.2, 3)), either_way(random, 0.28, 0.38)
    fill = (1 + 2 * abs(aside)) * random.uniform(0.72, 0.82)
    return replace(plan, centre_px=aside * plan.width, fill=fill, attenuation=random.uniform(1.8, 2.3))


def lab_fan(random, scale):
    return _in_cone(_sinogram(random, scale, (440, 600), (300, 400)), random, (1.2, 2))


def lab_drift(random, scale):
    return replace(lab(random, scale), steady=False, spot_drift_px=random.uniform(2, 3.5))


def lab_jitter(random, scale):
    return replace(lab(random, scale), steady=False, jitter_px=(random.uniform(1, 1.4),) * 2)


def bare_section(random, scale):
    return Plan(
        width=_count(random, 280, 330, scale),
        height=_count(random, 280, 330, scale),
        angles_deg=np.linspace(-60, 60, 41 if scale >= 1 else 31),
        centre_px=scale * random.uniform(-4, 4),
        tilt_deg=random.uniform(-8, 8),
        jitter_px=(scale * random.uniform(8, 11.5),) * 2,
        sample=samples.section,
        fill=2.3,
        off_axis=0.0,
        attenuation=random.uniform(1.1, 1.4),
        photons=random.uniform(150, 220),
    )


def ramps(random, scale):
    plan = _jittering(random, scale)
    return replace(plan, signal="phase", ramps=random.uniform(0.5, 1), photons=random.uniform(3000, 10000))


def small_overlap(random, scale):
    plan = _sinogram(random, scale, (340, 440), (600, 760))
    centre = random.choice([-1, 1]) * ((plan.width - 1) / 2 - random.uniform(8, 14))
    return replace(plan, centre_px=centre, fill=random.uniform(1.4, 1.7))


def turn_told_as_half(random, scale):
    plan = _sinogram(random, scale, (340, 440), (300, 400))
    return replace(plan, angles_deg=plan.angles_deg / 2, step_scale=2.0, centre_px=scale * either_way(random, 3, 12))


def unsure_angles(random, scale):
    scale_error, play = either_way(random, 0.03, 0.05), random.uniform(0.2, 0.4)
    return replace(_jittering(random, scale), step_scale=1 + scale_error, play_deg=play)


def plain_rod(random, scale):
    return replace(
        _jittering(random, scale),
        height=_count(random, 56, 72, scale),
        jitter_px=(random.uniform(1.4, 2),) * 2,
        sample=samples.rod,
        fill=random.uniform(0.5, 0.62),
        off_axis=random.uniform(0.15, 0.35),
    )


def self_absorbed(random, scale):
    return replace(
        _jittering(random, scale),
        width=_count(random, 170, 220, scale),
        height=1,
        tilt_deg=0.0,
        sample=samples.cells,
        signal="emission",
        self_absorption=random.uniform(1, 2),
        photons=random.uniform(1500, 5000),
    )


def bare_laminography(random, scale):
    return replace(
        _jittering(random, scale),
        width=_count(random, 184, 216, scale),
        height=_count(random, 112, 132, scale),
        angles_deg=steps(360, _count(random, 64, 84, scale)),
        pitch_deg=either_way(random, 25, 35),
        sample=samples.board,
        fill=1.9,
        off_axis=0.0,
        attenuation=random.uniform(0.7, 0.9),
    )


def bare_helix(random, scale):
    height = _count(random, 56, 72, scale)
    return replace(
        _stack(random, scale, 720),
        height=height,
        angles_deg=steps(720, 2 * _count(random, 80, 96, scale)),
        tilt_deg=0.0,
        jitter_px=(random.uniform(1, 1.4), 0.0),
        rise_px=height * either_way(random, 1.3, 1.7),
    )


def thin_film(random, scale):
    return replace(
        _stack(random, scale, 120),
        angles_deg=np.linspace(-60, 60, random.choice([41, 61]) if scale >= 1 else 31),
        steady=True,
        centre_px=scale * random.uniform(-25, 25),
        sample=samples.film,
        fill=2.8,
        off_axis=0.0,
        attenuation=random.uniform(0.5, 1),
        photons=random.uniform(400, 3000),
    )


KINDS = {
    draw.__name__.replace("_", "-"): draw
    for draw in (
        *(lab, lab_short, lab_truncated, lab_half_fan, lab_fan, lab_drift, lab_jitter, bare_section, ramps),
        *(small_overlap, turn_told_as_half, unsure_angles, plain_rod, self_absorbed, bare_laminography, bare_helix),
        thin_film,
    )
}


def case(kind, seed, small=False):
    """A scan of this kind. A `small` one has about half the views, rows and columns."""
    random = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    return scanned(KINDS[kind](random, 0.5 if small else 1.0), random, (kind,))
