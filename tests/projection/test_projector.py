"""The projector against the beams' own shadows, and its adjoint."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams import BEAMS
from sinocal.projection.projector import Projector


def beam_with(geometry, dimensions, points):
    random, kind = np.random.default_rng(0), BEAMS[geometry][dimensions]
    pose = np.zeros((7, len(kind.POSE)))
    pose[:, : 1 + dimensions] = random.uniform(-3, 3, (7, 1 + dimensions))
    beam = kind(pose, random.uniform(-8, 8, (points, dimensions + 1)))
    return replace(beam, perspective=0.01, slant=0.02) if geometry == "cone" else beam


def projector_of(beam, power=0):
    return Projector.of(
        beam.matrices(), beam.points, (1 + 60 * (beam.DIMENSIONS - 1), 90), (-21, -22), (0.7, 0.5), power
    )


@pytest.mark.parametrize("geometry", ["parallel", "cone"])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_point_falls_where_the_beam_casts_its_shadow(geometry, dimensions):
    beam = beam_with(geometry, dimensions, 1)
    images = projector_of(beam).forward(np.ones(1))
    assert images.sum(axis=(1, 2)) == pytest.approx(1, abs=1e-5)
    assert images.sum(axis=1) @ (0.5 * np.arange(90) - 22) == pytest.approx(beam.project()[:, 0, 0], abs=1e-4)
    if dimensions == 2:
        assert images.sum(axis=2) @ (0.7 * np.arange(61) - 21) == pytest.approx(beam.project()[:, 0, 1], abs=1e-4)


@pytest.mark.parametrize("power", [-1, 1, 2])
def test_a_point_counts_by_its_magnification(power):
    beam = beam_with("cone", 2, 1)
    depth = beam.matrices()[:, 2] @ np.append(beam.points[0], 1)
    assert projector_of(beam, power).forward(np.ones(1)).sum(axis=(1, 2)) == pytest.approx(depth**-power, rel=1e-5)


@pytest.mark.parametrize("channels", [(), (1,), (3,), (16,)])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_back_is_the_adjoint_of_forward_also_for_points_that_miss_the_detector(channels, dimensions):
    beam, random = beam_with("cone", dimensions, 200_000), np.random.default_rng(1)
    projector = projector_of(replace(beam, points=4 * beam.points), 2)
    values = random.uniform(size=(len(beam.points), *channels))
    forward = projector.forward(values)
    images = random.uniform(size=forward.shape)
    assert np.sum(forward * images, axis=(0, 1, 2)) == pytest.approx(
        np.sum(values * projector.back(images), 0), rel=1e-4
    )
    if channels:
        assert np.allclose(forward[..., -1], projector.forward(values[:, -1]), rtol=1e-3)


def test_numba_is_loaded_only_to_project():
    program = "import sys, sinocal.pipeline, sinocal.projection.projector; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
