"""A start as users give it, and the result in its frame. The shadows are worked out without sinocal."""

from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.api.start import as_start
from sinocal.io.tables.start_file import read_vectors
from sinocal.model import Detector
from trials.trajectories.objects import ball
from trials.unmarked.judging import matrices_of
from trials.unmarked.solids import line_integrals

VIEWS, SIZE, PIXEL = 24, (200, 160), 0.2
HEADER = "srcX,srcY,srcZ,dX,dY,dZ,uX,uY,uZ,vX,vY,vZ"


def circle(degrees=None, climb=0.0, aspect=1.0):
    """(views, 4, 3), in mm. A pixel is 0.1 mm at the axis."""
    angle = np.radians(np.arange(VIEWS) * 15.0 if degrees is None else degrees)
    sin, cos, zero, height = np.sin(angle), np.cos(angle), 0 * angle, climb * np.linspace(-1, 1, len(angle))
    parts = [50 * sin, -50 * cos, height], [-50 * sin, 50 * cos, height], [cos, sin, zero], [zero, zero, zero + aspect]
    return np.transpose(parts, (2, 0, 1)) * [[1], [1], [PIXEL], [PIXEL]]


def saddle():
    vectors = circle()
    swing = np.radians(15) * np.sin(np.arange(VIEWS) * np.pi / 6)
    return vectors @ Rotation.from_rotvec(vectors[:, 2] / PIXEL * swing[:, None]).as_matrix()


def line():
    vectors = circle(np.zeros(VIEWS))
    vectors[:, 0, 0], vectors[:, 1, 1] = np.linspace(-18, 18, VIEWS), 12
    return vectors


def rows(vectors):
    return vectors.reshape(len(vectors), -1)


def shadows(vectors, points):
    """(views, points, 2), from the detector's middle."""
    matrices = matrices_of(rows(vectors), True)
    homogeneous = points @ matrices[..., :3].swapaxes(1, 2) + matrices[:, None, :, 3]
    return homogeneous[..., :2] / homogeneous[..., 2:]


@dataclass
class Shot:
    """Eight balls under a detector that is 3 px off its nominal place. They tremble by `jitter` px."""

    nominal: np.ndarray
    jitter: float = 1.0

    def __post_init__(self):
        random, self.true = np.random.default_rng(1), self.nominal.copy()
        spoke = np.linspace(3, 7, 8) * np.exp(2.4j * np.arange(8))
        self.points = np.column_stack([spoke.real, spoke.imag, random.permutation(np.linspace(-4, 4, 8))])
        off = self.jitter * random.normal(size=(len(self.true), 2))
        self.true[:, :2] += np.einsum("vk,vkx->vx", off, self.true[:, 2:])[:, None] / 2
        self.true[:, 1] += 3 * self.true[:, 2]
        self.place = shadows(self.true, self.points)
        column, row = (self.place + random.normal(0, 0.02, self.place.shape) + (np.array(SIZE) - 1) / 2).T
        marker, view = np.indices(column.shape)
        self.centres = sinocal.Centres(len(self.true), view.ravel(), column.ravel(), row.ravel(), marker.ravel())

    def solve(self, start=None, **options):
        start = rows(self.nominal) if start is None else start
        return sinocal.solve(self.centres, detector=SIZE, start=start, **options)


@pytest.mark.parametrize("nominal", [saddle(), line(), circle(climb=2), circle(aspect=1.25)])
def test_the_result_casts_the_true_shadows_in_the_starts_frame(nominal, tmp_path):
    shot = Shot(nominal)
    found = shot.solve()
    vectors = sinocal.export(found, to="astra")
    assert found.ok.all() and found.geometry == "cone" and not found.warnings
    assert found.detector.pixel_size == pytest.approx(PIXEL)
    # Over a fixed detector, its offset of 0.6 mm could as well be the sample's and the source's.
    assert found.markers.position == pytest.approx(shot.points, abs=0.2 if np.ptp(nominal[:, 1]) > 99 else 0.6)
    assert shadows(vectors, found.markers.position) == pytest.approx(shot.place, abs=0.1)
    found.save(tmp_path / "calibration.json")
    assert sinocal.export(sinocal.load(tmp_path), to="astra") == pytest.approx(vectors, abs=1e-5)


@pytest.fixture(scope="module")
def on_a_saddle():
    shot = Shot(saddle())
    return shot, shot.solve()


@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1.0, 40.0]), st.sampled_from([1, -1]))
def test_another_frame_only_moves_the_result(on_a_saddle, seed, unit, hand):
    (shot, plain), random = on_a_saddle, np.random.default_rng(seed)
    turn, origin = unit * hand * Rotation.from_quat(random.normal(size=4)).as_matrix(), random.normal(0, 3 * unit, 3)
    found = shot.solve(rows(shot.nominal @ turn + origin * np.array([[1], [1], [0], [0]])))
    assert found.markers.position == pytest.approx(plain.markers.position @ turn + origin, abs=0.01 * unit)
    assert found.start_blur_px == pytest.approx(plain.start_blur_px, abs=0.01)


def test_the_starts_blur_is_the_detectors_offset_and_none_from_the_truth():
    shot = Shot(circle(), jitter=0)
    assert shot.solve(steady=True).start_blur_px == pytest.approx(3, rel=0.05)
    assert shot.solve(rows(shot.true), steady=True).start_blur_px < 0.05


def test_an_old_calibration_is_carried_over_to_other_angles(tmp_path):
    old = Shot(circle(), jitter=0).solve(steady=True)
    old.save(tmp_path / "calibration.json")
    angles = np.linspace(10, 300, 30)
    shot = Shot(circle(angles), jitter=0)
    found = shot.solve(tmp_path / "calibration.json", angles=angles, steady=True)
    assert found.start_blur_px < 0.1 and any("carried over" in note for note in found.notes)
    assert found.markers.position == pytest.approx(shot.points, abs=0.1)
    with pytest.raises(sinocal.InputError, match=r"24 views, but the scan has 30\. Give the scan's --angles"):
        shot.solve(old)


def test_only_a_circle_is_carried_over(on_a_saddle):
    with pytest.raises(sinocal.InputError, match="is no circle"):
        Shot(circle(np.arange(30) * 12)).solve(on_a_saddle[1], angles="0:348")


def test_a_flag_that_differs_from_the_start_is_named(on_a_saddle):
    found = on_a_saddle[0].solve(pixel_size=PIXEL, source_to_detector=130)
    assert len(found.warnings) == 1 and found.warnings[0].endswith("set aside: source to detector.")


@pytest.mark.parametrize(
    ("start", "cause"),
    [(saddle() * [[1], [1], [1], [-1]], "would fit it with the"), (line(), "contradict the start")],
)
def test_a_start_that_the_data_contradict_is_refused(on_a_saddle, start, cause):
    with pytest.raises(sinocal.CalibrationError, match=cause):
        on_a_saddle[0].solve(rows(start))


def test_a_detector_that_turns_less_than_the_source_is_no_circle():
    vectors = circle(np.linspace(-2, 2, VIEWS))
    vectors[:, 0], vectors[:, 1] = circle(np.linspace(-7.5, 7.5, VIEWS))[:, 0], [0, 10, 0]
    shot = Shot(vectors, jitter=0)
    found = shot.solve(rows(shot.true))
    assert (found.markers.position - shot.points).std(axis=0).max() < 0.1 and not found.warnings
    assert found.source_to_detector == pytest.approx(60, rel=0.02)


@pytest.mark.parametrize(("climb", "fault"), [(-2, "the other way along the axis"), (3, "0.6")])
def test_another_travel_than_the_starts_is_named(climb, fault):
    (warning,) = Shot(circle(climb=2), jitter=0.3).solve(rows(circle(climb=climb))).warnings
    assert f"the sample travels {fault}" in warning


def test_a_rig_file_checks_the_starts_scale(on_a_saddle, tmp_path):
    shot, rig = on_a_saddle[0], tmp_path / "rig.toml"
    for size, warnings in ((1.0, 0), (1.1, 1)):
        markers = "".join(f"[[marker]]\nposition = {point}\n" for point in (size * shot.points).tolist())
        rig.write_text(f'geometry = "cone"\nunit = "mm"\npixel_size = {PIXEL}\n{markers}')
        found = shot.solve(rig=rig)
        assert ["lie 0.9" in warning for warning in found.warnings] == [True] * warnings


def test_an_exact_start_stands_where_the_object_cannot_show_the_distance():
    random, angle = np.random.default_rng(0), np.radians(np.arange(20) * 18)
    source = np.column_stack([120 * np.cos(angle), 120 * np.sin(angle), 300 + 0 * angle])
    start = np.hstack([source, -0.4 * source, np.tile([1.4, 0, 0, 0, 1.4, 0], (20, 1))])
    grains = [ball(random.uniform(-1, 1, 3) * [18, 14, 7], random.uniform(2, 5), 0.04) for _ in range(25)]
    counts = random.poisson(2e4 * np.exp(-line_integrals(grains, matrices_of(start, True), (48, 64))))
    found = sinocal.calibrate(counts, rig="none", steady=True, start=start)
    assert found.source_to_detector == pytest.approx(420, rel=0.04) and found.start_blur_px < 0.4


def changed(view, vector, value):
    vectors = circle()
    vectors[view, vector] = value
    return rows(vectors)


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (rows(circle())[:-2], "22 rows, but the scan has 24 views"),
        (rows(circle())[:, :11], "11 columns"),
        (rows(circle()).T, "Transpose it"),
        (rows(circle())[:, :6], "one row of pixels, but the scan has 160"),
        (changed(3, 2, 0), "in view 3 a step from pixel to pixel has no length"),
        (changed(5, 3, circle()[5, 2]), "in view 5 the columns and the rows are not at right angles"),
        (changed(7, 0, circle()[7, 1]), "in view 7 the source lies at the detector"),
        (rows(circle() * [[1 / 50], [0], [1], [1]]), "give --beam parallel"),
        (changed(slice(4, None), 0, np.nan), "numbers for only 4 of 24 views"),
        (rows(circle(np.zeros(VIEWS))), "same rays in every view"),
        ([["a"] * 12] * VIEWS, "array of numbers"),
    ],
)
def test_a_start_that_is_no_geometry_says_why(start, cause):
    with pytest.raises(sinocal.InputError, match=cause):
        as_start(start, VIEWS, Detector(*SIZE), None, "auto")


def test_a_view_without_numbers_lies_between_its_neighbours():
    whole, gappy = (
        as_start(start, VIEWS, Detector(*SIZE), None, "auto") for start in (rows(circle()), changed(9, 0, np.nan))
    )
    assert gappy.trajectory.vectors == pytest.approx(whole.trajectory.vectors, abs=1e-3)
    assert "view 9" in gappy.notes[0] and not whole.notes


def text(separator, mark=".", lead=lambda view: ""):
    lines = (separator.join(f"{x:.6f}".replace(".", mark) for x in row) for row in rows(saddle()))
    return "\n".join(lead(view) + line for view, line in enumerate(lines))


@pytest.mark.parametrize(
    "saved",
    [
        ("# cone_vec\n" + text(" ")).encode(),
        ("Robot path\r\n\r\n" + HEADER + "\r\n" + text(",").replace("\n", "\r\n")).encode("utf-8-sig"),
        (HEADER.replace(",", ";") + "\n" + text(";", ",")).encode(),
        text("\t", ",").encode("utf-16"),
        ("," + ",".join(map(str, range(12))) + "\n" + text(",", lead="{},".format)).encode(),
    ],
    ids=["numpy", "title and header", "decimal commas", "unicode text", "pandas"],
)
def test_a_start_as_spreadsheets_save_it(saved, tmp_path):
    (tmp_path / "start.csv").write_bytes(saved)
    assert read_vectors(tmp_path / "start.csv") == pytest.approx(rows(saddle()), abs=1e-6)
