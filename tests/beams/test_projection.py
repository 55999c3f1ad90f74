"""The forward model against numbers worked out on paper."""

import numpy as np
import pytest

from sinocal.beams.line_fan import fan_stretch, project_fan
from sinocal.beams.parallel import project_parallel
from sinocal.beams.parallel_3d import Parallel3D
from sinocal.model import Detector


def test_parallel():
    u = project_parallel(np.array([[3.0, 4.0]]), np.radians([0, 90, 180]), [0.5, 0, 0])
    assert u[:, 0] == pytest.approx([3.5, 4, -3])


def test_fan_doubles_a_point_half_way_and_moves_it_against_the_source():
    assert project_fan(np.array([[5.0, 1.0]]), 10, [0, 3], [0, 0.25])[:, 0] == pytest.approx([2, -0.75])


def test_an_oblique_ray_widens_the_shadow():
    assert fan_stretch(np.array([[6.0, 3.0]]), 10, [3, 0])[:, 0] == pytest.approx([2.5, 2.5 * 5 / 4])


def test_tilt_and_pitch_have_the_stated_signs():
    point = np.array([[1.0, 2.0, 3.0]])
    assert Parallel3D(np.array([[0.0, 10, 20, 0, 0, 0]]), point, tilt=np.pi / 2).project().ravel() == pytest.approx(
        [13, 19]
    )
    assert Parallel3D(np.eye(1, 6) * np.pi / 2, point, pitch=np.pi / 2).project().ravel() == pytest.approx([2, -1])


def test_the_middle_lies_between_two_pixels_of_an_even_detector():
    assert (Detector(640).middle_column, Detector(641, 3).middle_row) == (319.5, 1.0)
