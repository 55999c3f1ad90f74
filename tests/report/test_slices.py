"""The slices that a report shows, and what else is done with a cone beam that has no markers."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import sinocal
from sinocal.correct import preview as previews
from sinocal.correct.preview import preview
from sinocal.report.plots import overview
from sinocal.report.slices import alignment_figure


def peak(part):
    """The brightest pixel's value, x1 and x2."""
    row, column = np.unravel_index(part.values.argmax(), part.values.shape)
    left, right, bottom, top = part.extent
    size = len(part.values)
    return part.values.max(), left + (column + 0.5) * (right - left) / size, top - (row + 0.5) * (top - bottom) / size


@pytest.mark.parametrize("quarters", range(4))
def test_the_slice_is_through_the_grain_and_sharp_only_after(lab, quarters):
    seen = preview(*lab(quarters, source_to_axis=200))
    assert seen.height == pytest.approx(4, abs=1)
    value, *place = peak(seen.after)
    assert value == pytest.approx(0.11, rel=0.1)
    assert place == pytest.approx([6, -4], abs=1.1)
    # An axis 5 px off spreads the grain over a ring.
    assert 0.02 < peak(seen.before)[0] < 0.05


@pytest.mark.parametrize("quarters", range(4))
def test_the_strip_is_sharpest_at_the_true_centre(lab, quarters):
    scan, found = lab(quarters, source_to_axis=200)
    name = "vertical_shift_px" if quarters % 2 else "shift_px"
    parts = preview(scan, replace(found, **{name: getattr(found, name) + 2})).at_centres(np.array([-4, -2, 0, 2]))
    assert np.argmax([np.sum(np.diff(part.values) ** 2) for part in parts]) == 1


@pytest.mark.parametrize(("quarters", "word", "middle"), [(0, "column", 45), (1, "row", 35), (3, "row", 45)])
def test_the_strip_names_its_centres(lab, quarters, word, middle):
    scan, found = lab(quarters, source_to_axis=200)
    found = replace(found, rotation_centre_std_px=1.4)
    titles = [axes.get_title() for axes in alignment_figure(preview(scan, found), found).axes[-5:]]
    assert [title.split(" (")[0] for title in titles] == [f"{word} {middle + 3 * k}.00" for k in range(-2, 3)]


def test_a_large_scan_is_binned_and_each_view_of_a_sample_read_once(lab, monkeypatch):
    scan, found = lab(0, 2, source_to_axis=200)
    for name, value in {"_PIXELS": 45, "_LEAST_VIEWS": 32, "_MOST_READ": 0}.items():
        monkeypatch.setattr(previews, name, value)
    read = []
    seen = preview(replace(scan, stored=lambda view: read.append(view) or scan.stored(view)), found)
    assert (seen.factor, seen.after.values.shape, len(read), len(set(read))) == (4, (40, 40), 32, 32)
    # The binned pixel k is the mean of the pixels 4k to 4k + 3.
    assert 4 * seen.facing.axis_pixels(0)[0] + 1.5 == pytest.approx([90.5, 36.5], abs=0.05)
    assert peak(seen.after)[1:] == pytest.approx([6, -4], abs=1.1)


def test_a_cone_without_markers_is_stored_used_and_drawn(lab, tmp_path):
    scan, found = lab(1, source_to_axis=200)
    found.save(tmp_path / "calibration.json")
    aligned = sinocal.align(scan, tmp_path, erase_markers=True, out=tmp_path / "aligned")
    assert aligned.shape == (48, 51, 81)
    assert np.argmax(aligned.sum(axis=(0, 2))) == 29
    assert sinocal.reconstruct(scan, tmp_path, row=29, out=tmp_path / "slice")[48, 52] == pytest.approx(0.11, rel=0.1)
    assert np.hypot(*sinocal.export(tmp_path, to="astra")[:, :2].T) == pytest.approx(200, rel=1e-3)
    assert np.abs(sinocal.export(tmp_path, to="rtk")[:, 6]) == pytest.approx(400, rel=1e-2)
    origin = sinocal.export(tmp_path, to="matrices")[0, 3::4]
    assert origin[:2] / origin[2] == pytest.approx([25, 35], abs=0.01)
    assert "200 unit to the axis" in overview(found, Figure()).axes[0].get_title()


def test_a_slice_that_fails_leaves_the_calibration(cross, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(previews, "back_project", fail)
    assert sinocal.calibrate(cross.scan, out=tmp_path).ok.all()
    assert "No slice could be made. MemoryError: no room" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_numba_is_loaded_only_to_project():
    code = "import sys, sinocal.api.use, sinocal.api.find, sinocal.report.slices; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
