"""Scans of the size that instruments write, rendered straight to a TIFF, a view at a time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile

from sinocal.support.threads import streamed
from trials.unmarked.plan import Plan, either_way, steps
from trials.unmarked.solids import BALL, BOX, CYLINDER, Solid, line_integrals
from trials.unmarked.stage import true_angles, view_matrices

# With more photons than this, Poisson's law is Gauss's, which is quicker to draw.
_MANY = 500
_GRAINS = (3000, 0.008, 0.06)


@dataclass(frozen=True, eq=False)
class Written:
    """A scan on disk, its true `matrices` as in `trials.unmarked.Case`, and what its owner would type after it."""

    path: Path
    shape: tuple[int, int, int]
    matrices: np.ndarray
    flags: tuple[str, ...]


def write_cone(
    path,
    seed,
    *,
    views=240,
    frame=(1024, 2048),
    ball_px=0,
    drift_px=0.0,
    fill=None,
    photons=8000,
    grains=_GRAINS,
    **more,
):
    """A lab scanner's full turn round a grainy core. It carries seven balls of this diameter, if that is not 0.

    `grains` is their count, and their least and greatest size over the core's. `more` may hold the `hardening`, `gain`,
    `slant_deg` and `told_distance` of a `Plan`.
    """
    random, (rows, columns) = np.random.default_rng([seed, 7]), frame
    plan = Plan(
        width=columns,
        height=rows,
        angles_deg=steps(360, views),
        distance_px=columns * either_way(random, 2, 4),
        spot_drift_px=drift_px,
        centre_px=random.uniform(-0.03, 0.03) * columns,
        source_row_px=random.uniform(-0.08, 0.08) * rows,
        tilt_deg=random.normal(0, 0.6),
        jitter_px=(4.0, 4.0) if ball_px else (0.0, 0.0),
        sample=None,
        **more,
    )
    matrices = view_matrices(plan, true_angles(plan, random), random)
    radius = (fill or random.uniform(0.65, 0.8)) * columns / 2
    solids = _grainy_core(random, radius, 0.75 * rows, *grains)
    if ball_px:
        turn = (random.permutation(7) + random.uniform(-0.3, 0.3, 7)) * 2 * np.pi / 7
        reach = min(radius, 0.36 * columns) * random.uniform(0.6, 1, 7)
        places = np.column_stack([reach * np.cos(turn), reach * np.sin(turn), np.linspace(-0.3, 0.3, 7) * rows])
        solids += [_ball(place, ball_px / 2, random.uniform(0.7, 0.8) / ball_px) for place in places]
    _write(path, solids, matrices, frame, photons, seed, plan.hardening, plan.gain)
    known = f"--angles 0:{plan.angles_deg[-1]}"
    if plan.told_distance:
        far = abs(plan.distance_px) * 0.2 * plan.told_distance
        known += f" --pixel-size 0.2 --source-to-detector {far} --source-to-axis {far / 2}"
    flags = "" if ball_px else f"--rig none {known}" + " --steady" * (not drift_px)
    return Written(Path(path), (views, *frame), matrices, tuple(flags.split()))


def write_section(path, seed, *, views=41, side=4096, beads=20, bead_px=48, electrons=12):
    """A tilt series of cells in ice, with gold beads on its faces, under large jumps."""
    random = np.random.default_rng([seed, 8])
    plan = Plan(
        width=side,
        height=side,
        angles_deg=np.linspace(-60, 60, views),
        play_deg=0.1,
        tilt_deg=random.uniform(-12, 12),
        jitter_px=(0.015 * side, 0.015 * side),
        sample=None,
    )
    matrices, depth = view_matrices(plan, true_angles(plan, random), random), 0.05 * side
    solids = [Solid(BOX, np.zeros(3), np.diag([3.0 * side, depth, 3.0 * side]), 0.1 / depth)]
    for size in side * np.exp(random.uniform(np.log(0.004), np.log(0.04), 300)):
        place = random.uniform(-1, 1, 3) * [0.8 * side, depth - size, 0.6 * side]
        solids.append(_ball(place, size, random.uniform(0.02, 0.07) / size))
    places = random.uniform(-0.42, 0.42, (beads, 3)) * side
    places[:, 1] = depth * random.choice([-1, 1], beads)
    solids += [_ball(place, bead_px / 2, random.uniform(0.6, 0.8) / bead_px) for place in places]
    _write(path, solids, matrices, (side, side), electrons, seed)
    return Written(Path(path), (views, side, side), matrices, ())


def _ball(place, radius, density):
    return Solid(BALL, np.asarray(place, float), radius * np.eye(3), density)


def _grainy_core(random, radius, height, count, least, greatest):
    """It attenuates by about 1.2 along a diameter, and holds grains and pores."""
    density = 0.6 / radius
    sizes = radius * np.exp(random.uniform(np.log(least), np.log(greatest), count))
    plane = (radius - sizes) * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    places = np.column_stack([plane.real, plane.imag, random.uniform(-height, height, count)])
    grains = map(_ball, places, sizes, density * random.uniform(-1, 1.3, count))
    return [Solid(CYLINDER, np.zeros(3), np.diag([radius, radius, 2 * height]), density), *grains]


def _write(path, solids, matrices, frame, photons, seed, hardening=0.0, gain=0.0):
    pixels = np.random.default_rng([seed, 10])
    gains = (
        1 + gain * (pixels.normal(size=frame) + 0.5 * pixels.normal(size=frame[1])).astype(np.float32) if gain else 1
    )

    def counts(view):
        random = np.random.default_rng([seed, 9, view])
        integrals = line_integrals(solids, matrices[view : view + 1], frame)[0].clip(0)
        light = photons * gains * np.exp(-integrals)
        # Two energies stand for a white beam's spectrum.
        light = light * np.cosh(hardening * integrals) if hardening else light
        if photons < _MANY:
            return random.poisson(light).astype(np.uint16)
        return (light + np.sqrt(light) * random.standard_normal(frame, np.float32)).round().astype(np.uint16)

    pages = streamed(counts, range(len(matrices)))
    tifffile.imwrite(path, pages, shape=(len(matrices), *frame), dtype=np.uint16, bigtiff=True)
