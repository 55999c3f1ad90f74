"""Scans that should need no flags: lab scans, and steady half turns of a truncated object."""

import zlib
from dataclasses import replace

import numpy as np

from trials.unmarked import kinds, samples
from trials.unmarked.scan import scanned


def _truncated_half_turn(random, scale):
    plan = kinds.lab_fan(random, scale) if random.random() < 0.5 else kinds.lab(random, scale)
    return replace(
        plan,
        angles_deg=kinds.steps(180, plan.views),
        distance_px=None,
        source_row_px=0.0,
        hardening=0.0,
        fill=random.uniform(1.2, 1.8),
        sample=random.choice([samples.with_inclusions, samples.grainy, samples.foam]),
    )


KINDS = {name: draw for name, draw in kinds.KINDS.items() if name.startswith("lab") or name == "small-overlap"}
KINDS["truncated-half-turn"] = _truncated_half_turn


def plain_case(kind, seed, small=False):
    """The stage turns either way, and closes its arc or stops one step short."""
    random = np.random.default_rng([seed, zlib.crc32(kind.encode()), 1])
    plan = KINDS[kind](random, 0.5 if small else 1.0)
    arc = np.ptp(plan.angles_deg) * plan.views / (plan.views - 1) * random.choice([-1, 1])
    angles = np.linspace(0, arc, plan.views, endpoint=bool(random.random() < 0.5))
    return scanned(replace(plan, angles_deg=angles), random, (kind,))


def without_flags(case):
    """Its owner gives the flats and darks, and nothing else."""
    return replace(case, options={name: value for name, value in case.options.items() if name in ("flat", "dark")})
