import numpy as np
import pytest

import sinocal
from sinocal.detection.fixed_pattern import without_fixed_pattern
from sinocal.model import Scan


def sharp(values):
    """The smooth part of a pattern cannot be told from the object's, and does not matter."""
    return np.diff(values, 2, axis=-1)


def test_dust_and_column_gains_leave_a_sinogram(draw):
    clean = draw.rods(draw.column, 5.0, 0.6)
    dust = draw.rods(np.array([[70.0, 163]]), 4.0, 0.7, noise=0.02)
    cleaned = without_fixed_pattern(Scan.of(clean + dust)).sinogram()
    # A third of the noise in one view.
    assert sharp(cleaned - clean).std() < 0.005 * np.sqrt(6) / 3


def test_a_marker_that_lingers_in_most_views_keeps_its_height(draw):
    column = 150 + 22 * np.sin(np.linspace(0, np.pi, 90))[:, None]
    assert np.mean(np.abs(column - 169) < 5) > 0.5
    clean = draw.rods(column, 5.0, 0.6)
    cleaned = without_fixed_pattern(Scan.of(clean + draw.rods(np.array([[70.0]]), 4.0, 0.7))).sinogram()[45]
    assert cleaned[172] - cleaned[[163, 181]].mean() == pytest.approx(0.6, rel=0.1)


@pytest.mark.parametrize("values", ["attenuation", "intensity"])
def test_a_speck_leaves_a_stack_without_adding_noise(draw, values):
    clean = draw.balls(draw.centre, 4.0, 0.5)
    dirty = clean + draw.balls(np.array([[[30.0, 25]]]), 4.0, 0.5, noise=0)
    scan = sinocal.read(dirty if values == "attenuation" else 9000 * np.exp(-dirty), values=values)
    change = np.asarray(without_fixed_pattern(scan))[0] - clean[0]
    assert np.ptp(change) < 0.04
    assert sharp(change).std() < 0.005 * np.sqrt(6) / 5


def test_a_clean_scan_has_no_pattern(draw):
    assert without_fixed_pattern(Scan.of(draw.rods(draw.column, 5.0, 0.6))) is None
    assert without_fixed_pattern(Scan.of(draw.balls(draw.centre, 4.0, 0.5))) is None
