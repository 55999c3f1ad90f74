"""The figures that a user reads first."""

from dataclasses import replace

import pytest
from matplotlib.figure import Figure

from sinocal.report.plots import overview
from sinocal.report.summary import facts, rounded


@pytest.mark.parametrize(
    ("number", "std", "text"),
    [(323.2468, 0.31, "323.25"), (323.2468, 0.0042, "323.2468"), (1234.5, 120, "1230"), (-0.001, 0.5, "0.00")],
)
def test_a_number_has_the_digits_of_its_error_bar(number, std, text):
    assert rounded(number, std) == text


def test_a_zero_has_no_sign(balls_result):
    assert "Axis tilt        0.00°" in repr(replace(balls_result, axis_tilt_deg=-1e-4, axis_tilt_std_deg=None))


@pytest.mark.parametrize(
    ("quarters", "axis", "plane"),
    [(0, ("column", 45), ("row", 18)), (1, ("row", 35), ("column", 18)), (2, ("column", 35), ("row", 32))],
)
def test_a_steady_lab_scan_leads_with_its_axis_and_the_plane_of_its_source(lab, quarters, axis, plane):
    names, texts = zip(*facts(lab(quarters, source_to_axis=200)[1])[:3], strict=True)
    assert names == ("Rotation centre", "Axis tilt", "Source's plane")
    for text, (word, place) in ((texts[0], axis), (texts[2], plane)):
        assert text.split()[::2] == [word, "±"]
        assert float(text.split()[1]) == pytest.approx(place, abs=0.05)


def test_a_convention_is_not_shown_as_a_distance(lab):
    found = lab()[1]
    assert dict(facts(found))["Source–axis"] == "not known; --source-to-axis and --pixel-size give the scale"
    assert "Detector pitch" not in dict(facts(found))
    scanner, *views = overview(found, Figure()).axes
    assert "the scale is unknown" in scanner.get_title()
    assert not views, "the angles were given, and the stage is steady"


def test_a_given_distance_has_no_error_bar(lab):
    shown = dict(facts(replace(lab(0, source_to_axis=200)[1], source_to_detector=400.0, source_to_detector_std=0.0)))
    assert shown["Source–detector"] == "400.00 unit, not measured"
    assert shown["Source–axis"] == "200 unit, from the given scale"
