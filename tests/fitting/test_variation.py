"""Richer models on the same evidence recover what was done to the centres."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.beams.beam import Pose
from sinocal.fitting.effects import slip_view
from sinocal.fitting.variation import vary
from sinocal.model import Freedom, Hypothesis, Images, Options
from sinocal.model.hypothesis import DEFORMATION, DISTORTION, OBLONG_PIXELS, SLIP, Effect
from trials.scoring import angle_errors

PLAIN = Hypothesis(Images.CENTRES, "free", Freedom.USUAL)


def fits(table, **changes):
    plain = table.fitter().fit(PLAIN, None)
    return plain, vary(plain, replace(PLAIN, **changes), Options())


def noise_px(fit):
    return np.sqrt(fit.variance) * np.median(fit.observed.tracks.std)


def angle_error_deg(fit, table):
    return np.abs(angle_errors(*np.degrees([fit.beam.pose[:, Pose.STEPPED], table.angle]))[fit.observed.used]).mean()


def term_motions(fit):
    return fit.estimate.terms.motions @ fit.estimate.terms.size


def slipped(table, marker, view, step):
    """The marker moves by `step` along x1."""
    place = table.place.copy()
    place[view:, marker, 0] += step * np.cos(table.angle[view:])
    return table.seen_at(place)


def test_a_distortion(turntable):
    table = turntable(markers=8)
    plain, rich = fits(table.seen_at(table.place + 3 * (table.place / 200) ** 3), effects=(DISTORTION,))
    cubic = np.polyfit(rich.beam.project().ravel() / 200, term_motions(rich).ravel(), 3)
    assert cubic[:2] == pytest.approx([3, 0], abs=0.15)
    assert noise_px(rich) == pytest.approx(0.05, rel=0.15)
    assert angle_error_deg(rich, table) < 0.015 < angle_error_deg(plain, table)


def test_oblong_pixels_under_a_tilted_axis(turntable):
    # Under an upright axis they would only make the layout taller.
    table, (cos, sin) = turntable(2, markers=8), (np.cos(0.5), np.sin(0.5))
    plain, rich = fits(table.seen_at(table.place @ [[cos, -sin], [sin, cos]] * [1, 1.02]), effects=(OBLONG_PIXELS,))
    place = rich.beam.project().reshape(-1, 2)
    warp = np.eye(2) + np.linalg.lstsq(place, term_motions(rich).reshape(-1, 2))[0]
    # The data show only the shear between the axis and the direction across it.
    across, along = np.array([[cos, -sin], [sin, cos]]) @ warp
    assert across @ along == pytest.approx(-sin * cos * (1.02**2 - 1), rel=0.1)
    assert noise_px(rich) == pytest.approx(0.05, rel=0.15)
    assert noise_px(plain) > 0.3


def test_a_sample_that_swells(turntable):
    table, time = turntable(markers=8), np.linspace(-1, 1, 60)[:, None, None]
    rich = fits(table.seen_at(table.place * (1 + 0.004 * time)), effects=(DEFORMATION,))[1]
    assert term_motions(rich) == pytest.approx(0.004 * time * rich.beam.project(), abs=0.05)


@pytest.mark.parametrize(("marker", "view"), [(0, 8), (3, 31), (7, 52)])
@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_slip(turntable, dimensions, marker, view):
    table = slipped(turntable(dimensions, markers=8), marker, view, 0.3)
    plain, rich = fits(table, effects=(Effect(SLIP, marker),))
    (slip,) = rich.slips
    assert slip_view(plain, marker) == pytest.approx(view, abs=1)
    assert (slip.marker, slip.view) == (marker, slip_view(plain, marker))
    assert slip.size_px == pytest.approx(0.3, abs=0.08)


def test_a_magnification_per_view(turntable):
    table, zoom = turntable(2), 1 + 0.005 * np.cos(np.arange(60))
    rich = fits(table.seen_at(table.place * zoom[:, None, None]), free=Freedom.USUAL | Freedom.MAGNIFICATION)[1]
    found = rich.beam.stretch()[:, 0]
    assert found / found.mean() == pytest.approx(zoom, abs=0.001)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_distant_source(turntable, dimensions):
    rich = fits(turntable(dimensions, markers=8, distance=5000), free=Freedom.USUAL | Freedom.PERSPECTIVE)[1]
    assert 1 / abs(rich.beam.rays()[Freedom.PERSPECTIVE]) == pytest.approx(5000, rel=0.03)
