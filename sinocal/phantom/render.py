"""Exact line integrals, and what a detector makes of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage

from sinocal.beams import BEAMS, beam_of, shadow_places
from sinocal.beams.beam import Beam
from sinocal.beams.parallel import project_parallel
from sinocal.model import Detector, Markers, Record, Stored
from sinocal.model.status import OK
from sinocal.phantom.scene import Body, Scene
from sinocal.support.arrays import Floats
from sinocal.support.progress import tracked

_RAYS_PER_PIXEL = 8
_RAYS_PER_PIXEL_SIDE = 3


def draw_truth(scene: Scene, random: np.random.Generator) -> Record:
    """The scene's markers, and one draw of its motion."""
    motion, views = scene.motion, scene.motion.views
    if motion.order == "random":
        pose = random.uniform(min(motion.first, motion.last), max(motion.first, motion.last), views)
    else:
        pose = np.linspace(motion.first, motion.last, views)
    pose = pose + random.normal(0, motion.wobble, views)
    shift = motion.axis_offset_px + random.uniform(-motion.jitter_px, motion.jitter_px, views)
    vertical = random.uniform(-motion.vertical_jitter_px, motion.vertical_jitter_px, views)
    stack = scene.detector.rows > 1
    stepped: dict[str, Any] = {BEAMS[scene.geometry][1].STEPPED[1]: pose}
    radius = np.array([marker.axes[0] for marker in scene.markers])
    groups = np.array([marker.group for marker in scene.markers], dtype=int)
    return Record(
        geometry=scene.geometry,
        method="simulated",
        layout="bars" if scene.bars else "cross" if set(groups) == {0, 1} else "free",
        unit=scene.unit,
        detector=scene.detector,
        markers=Markers(
            np.reshape([marker.centre for marker in scene.markers], (-1, 2 + stack)),
            radius,
            2 * radius * np.array([marker.density for marker in scene.markers]),
            groups,
        ),
        status=np.full(views, OK, dtype=object),
        shift_px=shift,
        shift_std_px=np.zeros(views),
        residual_px=0.0,
        **stepped,
        distance=scene.distance,
        vertical_shift_px=vertical if stack else None,
        axis_tilt_deg=motion.axis_tilt_deg if stack else None,
        axis_pitch_deg=motion.axis_pitch_deg if stack else None,
        blur_px=scene.blur_px,
    )


def render(scene: Scene, truth: Record, random: np.random.Generator) -> Iterator[Stored]:
    """Each view as (rows, columns): counts, or attenuation if the scene has no photons."""
    detector, stack = scene.detector, scene.detector.rows > 1
    rays = _RAYS_PER_PIXEL_SIDE if stack else _RAYS_PER_PIXEL
    column, row = ((np.arange(size * rays) + 0.5) / rays - 0.5 for size in (detector.columns, detector.rows))
    bodies = (*scene.bodies, *scene.markers)
    frames = (
        [shadow_places(truth, np.vstack([body.centre, body.centre + _axes(body)])) for body in bodies] if stack else []
    )
    beam = beam_of(truth)
    for view in tracked(range(truth.views), "Rendering", truth.views):
        if stack:
            total = np.zeros((len(row), len(column)), dtype=np.float32)
            for body, (u, w) in zip(bodies, frames, strict=True):
                _add_ellipsoid(total, body, np.array([u[view], np.asarray(w)[view]]), column, row, detector.pixel_size)
        else:
            total = _line_integrals(bodies, beam.with_pose(beam.pose[[view]]), column, detector)[None]
        # A detector blurs and sums intensity, not attenuation.
        light = ndimage.gaussian_filter(np.exp(-total), scene.blur_px * rays, mode="nearest", axes=(0, 1)[not stack :])
        light = light.reshape(detector.rows, -1, detector.columns, rays).mean(axis=(1, 3))
        if scene.photons:
            yield random.poisson(np.minimum(scene.photons * light, 1e18)).astype(
                np.uint16 if scene.photons <= 3e4 else np.float32
            )
        else:
            yield -np.log(np.maximum(light, 1e-37)).astype(np.float32)


def _axes(body: Body) -> Floats:
    """The half axes, as rows."""
    cos, sin = np.cos(np.radians(body.angle_deg)), np.sin(np.radians(body.angle_deg))
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])[: len(body.axes), : len(body.axes)]
    return np.array(body.axes)[:, None] * turn


def _line_integrals(bodies: tuple[Body, ...], beam: Beam, column: Floats, detector: Detector) -> Floats:
    """In the beam's one view."""
    (theta,), (t,) = beam.rays(column - detector.middle_column)
    t = t * detector.pixel_size
    total = np.zeros(len(column))
    for body in bodies:
        centre, first, second = project_parallel(np.vstack([body.centre, _axes(body)]), theta).T
        width = first**2 + second**2
        total += 2 * body.density * np.prod(body.axes) / width * np.sqrt(np.maximum(width - (t - centre) ** 2, 0))
    return total


def _add_ellipsoid(total: Floats, body: Body, frame: Floats, column: Floats, row: Floats, pixel: float) -> None:
    """`frame` holds the shadows of the centre and of the half axes' tips, as (2, 4)."""
    centre, axes = frame[:, 0], frame[:, 1:] - frame[:, :1]
    outline = axes @ axes.T
    across, down = (
        slice(*np.searchsorted(places, middle + np.array([-1, 1]) * np.sqrt(extent)))
        for places, middle, extent in zip((column, row), centre, np.diag(outline), strict=True)
    )
    u, w = (column[across] - centre[0]).astype(np.float32), (row[down, None] - centre[1]).astype(np.float32)
    (a, b), (_, c) = np.linalg.inv(outline).tolist()
    thickest = 2 * np.prod(body.axes) / (np.sqrt(np.linalg.det(outline)) * pixel**2)
    total[down, across] += float(body.density * thickest) * np.sqrt(
        np.maximum(1 - a * u * u - 2 * b * u * w - c * w * w, 0)
    )
