"""From a plan to a scan, with its truth and its owner's options."""

from dataclasses import dataclass, replace

import numpy as np

from trials.trajectories.frames import Frame
from trials.trajectories.motion import true_geometry
from trials.trajectories.objects import ball
from trials.unmarked import plan as unmarked
from trials.unmarked.instrument import recorded
from trials.unmarked.judging import matrices_of
from trials.unmarked.solids import line_integrals

_FIELD_POINTS = 200


@dataclass(frozen=True, eq=False)
class Case:
    """`sinocal.calibrate(case.counts, **case.options)` is what the owner would call.

    `vectors` and `start` are the true and the nominal rows of ASTRA's geometry. They share a frame with `markers`
    (balls, 3), and with `field`, the points by which blur is judged. `unit` is the length of a px at the sample.
    `angles_deg` are the stage's true angles, or the source's over a fixed detector. `angles_count` says whether a
    calibration owes them: not where it trusts the nominal ones, nor where the sample turns about more than one axis.
    """

    counts: np.ndarray
    options: dict
    words: tuple[str, ...]
    vectors: np.ndarray
    start: np.ndarray
    point_source: bool
    angles_deg: np.ndarray
    angles_count: bool
    markers: np.ndarray
    field: np.ndarray
    unit: float


def scanned(plan, start, random, words, frame=None, angles_count=True):
    """A case whose owner gives `start`, which is (views, 4, 3) in the plan's frame."""
    frame = frame or Frame()
    vectors, angles_deg = true_geometry(plan, random)
    markers = plan.layout(random, plan) + plan.middle_px if plan.balls else np.empty((0, 3))
    start = frame.rows(plan, start)
    options = {"start": start}
    if not plan.point_source:
        options["beam"] = "parallel"
    if not plan.balls:
        options["rig"] = "none"
    return Case(
        counts=_counts(plan, vectors, markers, random),
        options=options,
        words=tuple(words),
        vectors=frame.rows(plan, vectors),
        start=start,
        point_source=plan.point_source,
        angles_deg=angles_deg,
        angles_count=bool(angles_count and plan.balls and not plan.rocking_deg and not plan.swing_deg),
        markers=frame.places(markers),
        field=frame.places(_field(plan)),
        unit=frame.unit,
    )


def by_flags(case, plan, angles=False):
    """The same scan from an owner who writes no start. Without balls, the angles have to be given."""
    options = {key: value for key, value in case.options.items() if key not in ("start", "beam")}
    if angles or not plan.balls:
        options["angles"] = plan.first_deg + plan.arc_deg * plan.progress
    if plan.pitch_deg:
        options["axis_pitch"] = abs(plan.pitch_deg)
    if plan.aspect != 1:
        options["pixel_aspect"] = plan.aspect
    return replace(case, options=options)


def _counts(plan, vectors, markers, random):
    matrices, size = matrices_of(vectors.reshape(-1, 12), plan.point_source), (plan.rows, plan.columns)
    solids = [solid._replace(centre=solid.centre + plan.middle_px) for solid in plan.sample(random, plan)]
    integrals = line_integrals(solids, matrices, size).clip(0)
    integrals *= plan.attenuation / np.percentile(integrals[::5], 99.9)
    if plan.balls:
        density = plan.ball_attenuation / (2 * plan.ball_radius_px)
        integrals += line_integrals([ball(place, plan.ball_radius_px, density) for place in markers], matrices, size)
    instrument = unmarked.Plan(
        width=plan.columns,
        height=plan.rows,
        angles_deg=plan.progress,
        sample=plan.sample,
        photons=plan.photons,
        hardening=plan.hardening,
        blur_px=plan.blur_px,
    )
    counts = recorded(instrument, integrals, random)
    return counts if plan.rows > 1 else counts[:, 0]


def _field(plan):
    """An upright cylinder about the origin, 80% of the detector's width across and 70% of its height."""
    far, turn, height = np.random.default_rng(0).random((3, _FIELD_POINTS))
    plane = 0.4 * plan.columns * np.sqrt(far) * np.exp(2j * np.pi * turn)
    return np.column_stack([plane.real, plane.imag, 0.7 * (height - 0.5) * plan.rows * (plan.rows > 1)])
