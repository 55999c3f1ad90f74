"""--rig none on scans whose pixels or views are not all line integrals: our renderer's, and another's."""

import numpy as np
import pytest
import tifffile

import sinocal
from trials.unmarked import Case, judged
from trials.unmarked.judging import matrices_of
from trials.unmarked.spoiled import spoiled_case

LENGTHS = {"steady": True, "angles": "0:357", "pixel_size": 2}


@pytest.mark.parametrize(
    ("kind", "seed", "blur"),
    [
        ("ice-lumps", 0, 0.5),
        ("grid-bar", 0, 0.8),
        ("seam", 1, 0.2),
        ("noisy seam", 0, 0.6),
        ("moved-flat", 1, 0.1),
        ("zeroed-border", 1, 0.1),
        ("nanoparticle", 2, 0.2),
        ("dropped-frames", 2, 3),
        ("frames out of order", 2, 0.1),
        ("posts", 1, 0.1),
        ("white spots", 1, 0.1),
        ("plain disc", 1, 0.1),
        ("plain disc", 2, 0.1),
        ("scattering", 1, 0.1),
    ],
)
def test_our_scans_are_solved_within_their_error_bars(kind, seed, blur):
    case = spoiled_case(kind, seed)
    result = judged(case, sinocal.calibrate(case.counts, **case.options))
    assert result.share > 0.85 and result.honest and result.blur_px < blur
    # Views that a post half hides pass for errors in the angles, which widen the error bars.
    assert result.std_px < (1.5 if kind == "posts" else max(3 * blur, 0.45))


@pytest.mark.parametrize(
    ("name", "options", "blur"),
    [
        ("ice-lumps", {"angles": "-60:60"}, 0.5),
        ("grid-bar", {"angles": "-60:60"}, 0.8),
        ("seam", {"angles": "-90:90"}, 0.6),
        ("moved-flat", {"steady": True, "angles": "0:178"}, 0.3),
        ("zeroed-border", {**LENGTHS, "source_to_axis": 300, "source_to_detector": 600}, 0.1),
        ("nanoparticle", {"angles": "-70:70"}, 0.2),
        ("raised-detector", {**LENGTHS, "source_to_axis": 500, "source_to_detector": 1000}, 3),
        ("dropped-frames", {"steady": True, "angles": "0:179"}, 3),
    ],
)
def test_another_renderer_s_scans_are_solved_within_their_error_bars(reference, name, options, blur):
    folder = reference / "rough" / name
    counts, vectors = tifffile.imread(folder / "counts.tif"), np.loadtxt(folder / "vectors.txt")
    case = Case(counts, {}, (), matrices_of(vectors, "pixel_size" in options), np.nan, np.nan)
    result = judged(case, sinocal.calibrate(counts, rig="none", **options))
    assert result.share > 0.85 and result.honest and result.blur_px < blur


def test_a_stack_of_sinograms_is_refused(reference):
    with pytest.raises(sinocal.CalibrationError, match="stored view by view"):
        sinocal.calibrate(reference / "rough/sinogram-stack/counts.tif", rig="none", steady=True, angles="0:178")
