import numpy as np
import pytest

from sinocal.detection.noise import weigh
from sinocal.detection.shadows import MarkerModel, find_shadows, learn_marker_model, trustworthy
from sinocal.detection.shapes import Shapes
from sinocal.model.shadow import crowded


@pytest.mark.parametrize(("radius", "height", "blur"), [(3.0, 0.5, 0.5), (6.0, 0.8, 0.9), (7.0, 0.8, 1.7)])
def test_the_model_has_the_markers_radius_height_and_blur(draw, radius, height, blur):
    shapes = learn_marker_model(weigh(draw.rods(draw.column, radius, height, blur))).shapes
    assert shapes.radius == pytest.approx([radius], rel=0.03)
    assert shapes.height == pytest.approx([height], rel=0.04)
    assert shapes.blur == pytest.approx(blur, rel=0.1)


def test_two_sizes_are_two_kinds(draw):
    sinogram = weigh(draw.rods(draw.column, np.array([4.0, 4, 7, 7]), np.array([0.4, 0.4, 0.7, 0.7])))
    assert learn_marker_model(sinogram).shapes.radius == pytest.approx([4, 7], rel=0.03)


def test_centres_are_as_good_as_their_error_bars(draw):
    sinogram = weigh(draw.rods(draw.column, 5.0, 0.6))
    shadows, std = find_shadows(sinogram, learn_marker_model(sinogram))
    apart = ~crowded(draw.column, np.full(4, 5.0), 1.5).any(axis=1)
    error = np.sort(shadows.column[apart], axis=1)[:, :4] - np.sort(draw.column[apart], axis=1)
    assert np.abs(error).max() < 0.08
    assert error.std() == pytest.approx(np.median(std[apart, :4]), rel=0.35)


def test_a_scan_without_markers_has_no_model_and_no_shadows(draw):
    sinogram = weigh(draw.rods(draw.column, 5.0, 0.0))
    assert learn_marker_model(sinogram) is None
    shadows, std = find_shadows(sinogram, MarkerModel(Shapes(np.array([5.0]), np.array([0.6]), 0.7), 3.0))
    assert shadows.column.shape == std.shape == trustworthy(shadows, std, 3).shape == (60, 0)
