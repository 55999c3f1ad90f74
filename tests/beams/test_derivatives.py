"""Every beam's derivatives and vectors agree with its projection."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams import as_cone
from sinocal.beams.circular_fan import CircularFan
from sinocal.beams.cone import Cone
from sinocal.beams.parallel import Parallel
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Freedom

COMMON = {Parallel: (), Parallel3D: (0.3, 0.1), CircularFan: (1 / 700, 0.05), Cone: (0.3, 0.1, -1 / 700, 0.05, 0.02)}


def random_beam(kind):
    random = np.random.default_rng(0)
    sizes = np.array([3, 9, 0.1] if kind is CircularFan else [3, 9, 9, 0.1, 0.1, 0.1, 1e-4, 0.01, 0.01])
    pose = random.normal(size=(5, len(kind.POSE))) * sizes[: len(kind.POSE)]
    return kind(pose, random.uniform(-90, 90, (4, kind.DIMENSIONS + 1)), *COMMON[kind], free=~Freedom(0))


@pytest.mark.parametrize("kind", COMMON)
def test_the_derivatives(kind):
    beam, random = random_beam(kind), np.random.default_rng(1)
    (by_view, by_point), size = beam.derivatives(), len(kind.POSE)
    for column, step in enumerate(1e-9 * np.eye(by_view.shape[3])):
        moved = beam.moved(step[:size], np.append(0 * beam.points, step[size:]))
        assert (moved.project() - beam.project()) / 1e-9 == pytest.approx(by_view[..., column], rel=1e-3, abs=1e-3)
    step = random.normal(0, 1e-6, beam.points.shape)
    change = replace(beam, points=beam.points + step).project() - beam.project()
    assert change == pytest.approx((by_point @ step[..., None])[..., 0], abs=1e-10)


@pytest.mark.parametrize("kind", COMMON)
def test_a_point_lies_on_the_ray_to_its_shadow(kind):
    beam = random_beam(kind)
    first, middle, *steps = np.moveaxis(beam.vectors(2.0).reshape(5, -1, 1, kind.DIMENSIONS + 1), 1, 0)
    shadow = middle + sum(beam.project()[..., [axis]] * step for axis, step in enumerate(steps))
    ray, offset = shadow - first if kind.POINT_SOURCE else first, 2 * beam.points - shadow
    assert np.sum(ray * offset, 2) ** 2 == pytest.approx(np.sum(ray**2, 2) * np.sum(offset**2, 2))


@pytest.mark.parametrize("kind", COMMON)
def test_the_matrices(kind):
    beam = random_beam(kind)
    homogeneous = np.pad(beam.points, ((0, 0), (0, 1)), constant_values=1) @ beam.matrices().swapaxes(1, 2)
    assert homogeneous[..., :-1] / homogeneous[..., -1:] == pytest.approx(beam.project())


@pytest.mark.parametrize("kind", [Parallel, Parallel3D])
def test_a_very_distant_source_casts_parallel_shadows(kind):
    beam = random_beam(kind)
    beam.pose[:, 3:] = 0
    assert as_cone(beam).project() == pytest.approx(beam.project())
