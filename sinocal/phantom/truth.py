"""What a seed decides: the motion, and where the grains lie."""

from dataclasses import replace
from typing import Any

import numpy as np

from sinocal.beams import BEAMS
from sinocal.model import Markers, Record
from sinocal.model.status import OK
from sinocal.phantom.line import on_a_line
from sinocal.phantom.scene import Body, Grains, Motion, Scene
from sinocal.support.arrays import Floats, Ints

_INTERLACED_PASSES = 8


def draw_truth(scene: Scene, random: np.random.Generator) -> Record:
    """The scene's markers, and one draw of its motion."""
    motion, views = scene.motion, scene.motion.views
    pose = _stepped(motion, random) + random.normal(0, motion.wobble, views)
    shift = motion.axis_offset_px + random.uniform(-motion.jitter_px, motion.jitter_px, views)
    vertical = random.uniform(-motion.vertical_jitter_px, motion.vertical_jitter_px, views)
    stack = scene.detector.rows > 1
    stepped: dict[str, Any] = {BEAMS[scene.geometry][1].STEPPED[1]: pose}
    radius = np.array([np.sqrt(marker.axes[0] * marker.axes[1]) for marker in scene.markers])
    groups = np.array([marker.group for marker in scene.markers], dtype=int)
    truth = Record(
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
        # A stream of its own, so that it leaves the rest of the motion and the noise as they are.
        **_unsteadiness(scene, random.spawn(1)[0]),
        **_source_fields(scene),
        distance=scene.distance,
        vertical_shift_px=vertical if stack else None,
        axis_tilt_deg=motion.axis_tilt_deg if stack else None,
        axis_pitch_deg=motion.axis_pitch_deg if stack else None,
        blur_px=scene.blur_px,
    )
    if scene.source is None or not scene.source.on_a_line:
        return truth
    return on_a_line(truth, scene.source, pose, random.normal(0, motion.sideways_wobble, views))


def as_meant(scene: Scene) -> Scene:
    """Without what its owner would not know: nothing trembles, and the detector is centred and upright."""
    given = scene.motion
    motion = Motion(given.views, given.first, given.last, given.order, axis_pitch_deg=given.axis_pitch_deg)
    return replace(
        scene,
        motion=replace(motion, axis_tilt_deg=90.0 * round(given.axis_tilt_deg / 90)),
        source=scene.source and replace(scene.source, principal_point_px=(0.0, 0.0)),
    )


def _stepped(motion: Motion, random: np.random.Generator) -> Floats:
    """The stage's angles or sources, in the order in which the views are taken."""
    if motion.order == "random":
        return random.uniform(min(motion.first, motion.last), max(motion.first, motion.last), motion.views)
    index = np.arange(motion.views)
    aside = index - motion.views // 2
    turn: Floats | Ints = index
    if motion.order == "shuffled":
        turn = random.permutation(index)
    elif motion.order == "interlaced":
        turn = index % _INTERLACED_PASSES
    elif motion.order == "dose-symmetric":
        # Outwards from the middle, two views on each side in turn.
        turn = 2 * ((np.abs(aside) + 1) // 2) + (aside < 0) + np.abs(aside) / (2 * motion.views)
    return np.linspace(motion.first, motion.last, motion.views)[np.argsort(turn, kind="stable")]


def _unsteadiness(scene: Scene, random: np.random.Generator) -> dict[str, Any]:
    """The calibration's fields for a sample that rocks or breathes."""
    motion, fields = scene.motion, {}
    rotation, pitch, scale = random.normal(size=(3, motion.views))
    if motion.rocking_deg:
        fields = {"rotation_deg": motion.rocking_deg * rotation, "pitch_deg": motion.rocking_deg * pitch}
    return fields | ({"magnification": np.exp(motion.breathing * scale)} if motion.breathing else {})


def _source_fields(scene: Scene) -> dict[str, Any]:
    if scene.source is None:
        return {}
    column, row = scene.source.principal_point_px
    return {
        "source_to_detector": scene.source.source_to_detector,
        "source_to_axis": scene.source.source_to_axis,
        "source_side": 1.0,
        "principal_column_px": column + scene.detector.middle_column,
        "principal_row_px": row + scene.detector.middle_row if scene.detector.rows > 1 else None,
    }


def strewn(grains: Grains, random: np.random.Generator) -> list[Body]:
    """The grains as bodies."""
    count, dimensions = grains.count, len(grains.centre)
    direction = random.normal(size=(count, dimensions))
    reach = random.random((count, 1)) ** (1 / dimensions) / np.linalg.norm(direction, axis=1, keepdims=True)
    centres = (grains.centre + direction * reach * grains.axes).tolist()
    radii, densities = (random.uniform(min(ends), max(ends), count) for ends in (grains.radii, grains.densities))
    return [Body(tuple(c), (r,) * dimensions, d) for c, r, d in zip(centres, radii, densities, strict=True)]
