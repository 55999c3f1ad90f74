"""Defects earn a note while they are few, and a warning where they cost much of the scan."""

import numpy as np
import pytest

import sinocal


@pytest.mark.parametrize("rows", [1, 3])
def test_a_few_zingers_and_a_bad_column_earn_no_warning(cross, rows):
    counts = cross.scan.copy()
    counts[[5, 50, 90], [30, 480, 20]] = 65535
    counts[:, 10] = 300
    assert sinocal.calibrate(np.repeat(counts[:, None], rows, axis=1)).warnings == ()


def test_they_are_counted_in_notes(cross):
    counts = cross.scan.copy()
    counts[[5, 50, 90], [30, 480, 20]] = 65535
    counts[:, 10] = 300
    counts[7, 500] = 0
    assert sinocal.read(counts).notes[1:] == (
        "1 pixels without a usable value (zero, negative, NaN or infinite) were masked.",
        "Dead or hot columns were masked: 10.",
        "Zingers (single pixels far from their neighbours) were masked: 3 in all.",
    )


@pytest.mark.parametrize(("share", "is_warning"), [(0.02, False), (0.1, True)])
@pytest.mark.parametrize("name", ["cross", "balls"])
def test_a_large_loss_is_a_warning(request, name, share, is_warning):
    counts = request.getfixturevalue(name).scan
    scan = sinocal.read(np.where(np.random.default_rng(0).random(counts.shape) < share, np.nan, counts))
    assert any("without a usable value" in warning for warning in scan.warnings) == is_warning
    assert any("without a usable value" in note for note in scan.notes) != is_warning
