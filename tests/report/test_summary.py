"""The figures that a user reads first."""

from dataclasses import replace

import pytest

from sinocal.report.summary import rounded


@pytest.mark.parametrize(
    ("number", "std", "text"),
    [(323.2468, 0.31, "323.25"), (323.2468, 0.0042, "323.2468"), (1234.5, 120, "1230"), (-0.001, 0.5, "0.00")],
)
def test_a_number_has_the_digits_of_its_error_bar(number, std, text):
    assert rounded(number, std) == text


def test_a_zero_has_no_sign(balls_result):
    assert "Axis tilt        0.00°" in repr(replace(balls_result, axis_tilt_deg=-1e-4, axis_tilt_std_deg=None))
