"""From a plan to a scan, with its truth and its owner's options."""

from dataclasses import dataclass

import numpy as np

from trials.unmarked.instrument import recorded
from trials.unmarked.solids import line_integrals
from trials.unmarked.stage import centre_and_tilt, true_angles, view_matrices


@dataclass(frozen=True, eq=False)
class Case:
    """`sinocal.calibrate(case.counts, **case.options)` is what the owner would call.

    `matrices` (views, D + 1, D + 2) take a point in px at the axis to its homogeneous shadow in px from the detector's
    middle. They hold all rigid motion. Shrinkage, a loose part and a lens' distortion are in the images alone.
    `centre` is the true `rotation_centre_px`, and `tilt_deg` the true `axis_tilt_deg`.
    """

    counts: np.ndarray
    options: dict
    faults: tuple[str, ...]
    matrices: np.ndarray
    centre: float
    tilt_deg: float


def scanned(plan, random, faults=()):
    angles = true_angles(plan, random)
    matrices = view_matrices(plan, angles, random)
    counts = recorded(plan, _integrals(plan, angles, matrices, random), random)
    centre, tilt_deg = centre_and_tilt(plan, angles, matrices)
    if plan.height == 1:
        counts, matrices = counts[:, 0], matrices[:, ::2][..., [0, 1, 3]]
    return Case(counts, _options(plan, random), tuple(faults), matrices, centre, tilt_deg)


def _options(plan, random):
    options = {"rig": "none", "angles": plan.angles_deg, "steady": plan.steady}
    if plan.signal != "transmission":
        options["values"] = "attenuation"
    if plan.sideways:
        options["axis_tilt"] = float(np.copysign(90, plan.tilt_deg))
    if plan.distance_px is not None and plan.told_distance is not None:
        pixel = float(random.choice([0.2, 0.4, 1.0, 2.0]))
        far = abs(plan.distance_px) * pixel * plan.told_distance
        options |= {"pixel_size": pixel, "source_to_detector": far, "source_to_axis": far / plan.magnification}
    return options


def _integrals(plan, angles, matrices, random):
    radius = plan.fill * plan.width / 2
    solids = plan.sample(random, radius, _half_height_seen(plan, radius))
    way = random.uniform(0, 2 * np.pi)
    middle = plan.off_axis * radius * np.array([np.cos(way), np.sin(way), 0])
    # The sample is placed, and shrinks about its own middle, by way of the matrices.
    placed = np.tile(np.eye(4), (plan.views, 1, 1))
    placed[:, :3, :3] *= 1 - plan.shrinkage * np.linspace(-0.5, 0.5, plan.views)[:, None, None]
    placed[:, :3, 3] = middle
    matrices = matrices @ placed
    if plan.loose_px:
        solids, loose = solids[: -1 - len(solids) // 8], solids[-1 - len(solids) // 8 :]
    integrals = line_integrals(solids, matrices, plan.frame, _escaping(plan, solids, angles, radius))
    if plan.loose_px:
        slipped = np.arange(plan.views) > random.uniform(0.2, 0.8) * plan.views
        matrices[slipped, :, 3] += matrices[slipped, :, :2] @ (plan.loose_px * np.array([np.sin(way), np.cos(way)]))
        integrals += line_integrals(loose, matrices, plan.frame, _escaping(plan, loose, angles, radius))
    return integrals.clip(0) * np.float32(plan.attenuation / np.percentile(integrals[::5], 99.9))


def _half_height_seen(plan, radius):
    if plan.height == 1:
        return 0.0
    moves = abs(plan.source_row_px) + abs(plan.rise_px) / 2 + 2 * plan.jitter_px[1]
    leans = plan.width / 2 * abs(np.sin(np.radians(2 * plan.tilt_deg))) / 2
    return (plan.height / 2 + moves + leans) * (1 + radius / abs(plan.distance_px or np.inf))


def _escaping(plan, solids, angles, radius):
    """(views, solids): the share of each small source's light that reaches a counter beside the beam."""
    if not plan.self_absorption:
        return 1.0
    local = np.exp(-1j * angles)[:, None] * [complex(*solid.centre[:2]) / radius for solid in solids]
    return np.exp(-plan.self_absorption / 2 * (np.sqrt((1 - local.imag**2).clip(0)) - local.real))
