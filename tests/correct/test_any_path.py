"""Slices, aligned views, exports and reports on any trajectory, from calibrations that hold the true geometry."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.api.phantoms import simulate_scene
from sinocal.correct.course import Shape, course_of
from sinocal.correct.preview import preview
from sinocal.correct.slices import place_of
from sinocal.model import Detector, Markers
from sinocal.phantom.scene import Body, Motion, PointSource, Scene
from sinocal.report.page import page
from trials.trajectories import objects, paths
from trials.trajectories.frames import Frame
from trials.trajectories.motion import true_geometry
from trials.trajectories.plan import Plan
from trials.unmarked.judging import matrices_of
from trials.unmarked.solids import line_integrals

RADIUS, DENSITY, HEIGHT = 4.0, 0.1, 5.0
# No mirror or turn takes these onto each other.
BALLS = np.array([[15.0, 4.0], [-8.0, 10.0], [-2.0, -12.0]])
NO_MARKERS = Markers(np.zeros((0, 3)), *np.zeros((3, 0)))
CONE = Plan(
    columns=64,
    rows=48,
    path=paths.circle,
    progress=np.arange(60) / 60,
    distance_px=200.0,
    offset_px=(3.0, -2.0),
    tilt_deg=1.5,
    jitter_px=(1.0, 1.0),
    sample=objects.core,
)
PARALLEL = replace(CONE, distance_px=None)
HELIX = {"progress": np.arange(100) / 100, "arc_deg": 720.0, "climb_px": 70.0}
SWEEP = replace(CONE, path=paths.line_across, progress=np.linspace(0, 1, 21), first_deg=-25.0, arc_deg=50.0)
PLANS = {
    "circle": CONE,
    "oblong circle": replace(CONE, aspect=1.4, rows=36, arc_deg=-360.0),
    "oblong parallel": replace(PARALLEL, aspect=0.7, rows=60, tilt_deg=8.0),
    "helix": replace(CONE, **HELIX),
    "shuffled helix": replace(CONE, **HELIX | {"progress": np.random.default_rng(0).permutation(100) / 100}),
    "parallel helix": replace(PARALLEL, **HELIX),
    "saddle": replace(CONE, swing_deg=15.0, aspect=1.2),
    "laminography": replace(CONE, pitch_deg=30.0),
    "level detector": replace(PARALLEL, path=paths.level_detector, pitch_deg=50.0, rows=64),
    "tomosynthesis": replace(SWEEP, magnification=1.1),
    "oblong ring": replace(SWEEP, path=paths.ring, arc_deg=340.0, swing_deg=20.0, magnification=1.1, aspect=1.3),
}
# In another unit, mirrored, with the axis along x1, and far from the origin.
FOREIGN = Frame(0.02, np.roll(np.eye(3), 1, axis=1) * [1, -1, 1], np.array([90.0, -40.0, 25.0]))


@dataclass(frozen=True)
class Rendered:
    scan: np.ndarray
    truth: sinocal.Calibration
    unit: float


def rendered(name, frame=None):
    """Three balls in one slice. The start lacks the detector's offset and tilt, and the jitter."""
    plan, frame = PLANS[name], frame or Frame()
    vectors, angles = true_geometry(plan, np.random.default_rng(1))
    balls = np.insert(BALLS, 1 if plan.path in paths.OVER_FIXED_DETECTOR else 2, HEIGHT, axis=1)
    matrices = matrices_of(vectors.reshape(-1, 12), plan.point_source)
    scan = line_integrals([objects.ball(at, RADIUS, DENSITY) for at in balls], matrices, (plan.rows, plan.columns))
    pixel, zeros = frame.unit * (plan.magnification if plan.point_source else 1), np.zeros(plan.views)
    truth = sinocal.Calibration(
        geometry="cone" if plan.point_source else "parallel",
        method="refined",
        layout="free",
        unit="mm",
        detector=Detector(plan.columns, plan.rows, pixel, plan.aspect),
        markers=Markers(frame.places(balls), np.full(3, RADIUS * frame.unit), np.ones(3), np.full(3, -1)),
        status=np.full(plan.views, "ok"),
        residual_px=0.0,
        angle_deg=angles,
        shift_px=zeros,
        shift_std_px=zeros,
        vertical_shift_px=zeros,
        rotation_centre_px=30.0,
        axis_tilt_deg=0.0,
        axis_pitch_deg=plan.pitch_deg,
        source_to_detector=plan.distance_px and plan.distance_px * pixel,
        source_to_axis=plan.distance_px and plan.distance_px * frame.unit,
        vectors=frame.rows(plan, vectors),
        start_vectors=frame.rows(plan, paths.nominal(plan)),
        start_blur_px=3.21,
    )
    return Rendered(scan, truth, frame.unit)


def spots(image, places):
    """How far the bright spot near each (column, row) lies from it, and the value in its middle."""
    pixels = np.indices(image.shape)[::-1]
    for place in places:
        offsets = pixels - place[:, None, None]
        value = image[np.hypot(*offsets) < RADIUS / 2].mean()
        weight = np.maximum(image - 0.4 * value, 0) * (np.hypot(*offsets) < 2 * RADIUS)
        yield np.hypot(*np.sum(weight * offsets, axis=(1, 2))) / weight.sum(), value


def in_slice(image, right_and_up):
    return right_and_up * [1, -1] + (np.array(image.shape[::-1]) - 1) / 2


@pytest.mark.parametrize("frame", [None, FOREIGN], ids=["plain", "foreign"])
@pytest.mark.parametrize("name", PLANS)
def test_a_slice_shows_the_balls_where_its_description_puts_them(name, frame, tmp_path):
    case = rendered(name, frame)
    balls, normal = case.truth.markers.position, course_of(case.truth).axes[2]
    options = {"values": "attenuation", "height": balls[0] @ normal, "no_report": True}
    image = sinocal.reconstruct(case.scan, case.truth, out=tmp_path, **options)
    with tifffile.TiffFile(tmp_path / "slice.tif") as file:
        place = json.loads(file.pages.first.description)
    assert place["height"] == pytest.approx(options["height"])
    assert (balls - place["middle"]) @ np.cross(place["right"], place["up"]) == pytest.approx(0, abs=1e-6)
    planar = (balls - place["middle"]) @ np.transpose([place["right"], place["up"]]) / place["pixel_size"]
    misses, values = np.transpose(list(spots(image, in_slice(image, planar))))
    assert misses.max() < 0.15
    # Only a path that sees all of the slice gives true densities.
    least = {Shape.LEANING: 0.6, Shape.FIXED: 0.2}.get(course_of(case.truth).shape, 0.9)
    assert (least < values * case.unit / DENSITY).all() and (values * case.unit / DENSITY < 1.12).all()


@pytest.mark.parametrize("name", ["oblong circle", "helix", "saddle", "laminography"])
def test_a_turn_about_x3_has_x1_to_the_right_and_x2_up(name):
    case = rendered(name)
    image = sinocal.reconstruct(case.scan, case.truth, values="attenuation", height=HEIGHT)
    assert image.shape == (64, 64)
    assert max(miss for miss, _ in spots(image, in_slice(image, BALLS))) < 0.3


@pytest.mark.parametrize("name", ["oblong circle", "helix", "saddle", "laminography", "tomosynthesis"])
def test_the_reports_slices_pass_through_a_marker_and_before_is_the_starts(name):
    case = rendered(name)
    scan = sinocal.read(case.scan, values="attenuation")
    seen, same = (preview(scan, replace(case.truth, start_vectors=v)) for v in (case.truth.start_vectors, None))
    assert place_of(seen.after, seen.course)["height"] == pytest.approx(HEIGHT)
    assert same.before.values == pytest.approx(same.after.values, abs=1e-3)
    assert np.abs(seen.before.values - seen.after.values).max() > 0.3 * seen.after.values.max()


@pytest.mark.parametrize("name", ["laminography", "tomosynthesis"])
def test_without_markers_a_flat_samples_slice_is_its_sharpest(name):
    case = rendered(name)
    seen = preview(sinocal.read(case.scan, values="attenuation"), replace(case.truth, markers=NO_MARKERS))
    assert place_of(seen.after, seen.course)["height"] == pytest.approx(HEIGHT, abs=2)


@pytest.mark.parametrize("name", ["oblong circle", "oblong parallel", "saddle", "oblong ring"])
def test_a_binned_preview_with_unsolved_views_keeps_the_balls_in_place(name, monkeypatch):
    # Binning by 3 leaves a column over.
    monkeypatch.setattr("sinocal.correct.preview._PIXELS", 25)
    case = rendered(name, FOREIGN)
    status, vectors = case.truth.status.astype("U9"), case.truth.vectors.copy()
    status[[0, 7]], vectors[[0, 7]] = "blank", np.nan
    seen = preview(sinocal.read(case.scan, values="attenuation"), replace(case.truth, status=status, vectors=vectors))
    place, image = place_of(seen.after, seen.course), ndimage.zoom(seen.after.values, 3, grid_mode=True, mode="nearest")
    planar = (case.truth.markers.position - place["middle"]) @ np.transpose([place["right"], place["up"]])
    assert seen.factor == 3
    assert max(miss for miss, _ in spots(image, in_slice(image, 3 * planar / place["pixel_size"]))) < 0.3


def test_the_command_says_where_a_slice_lies_and_what_picks_one(command, tmp_path):
    case = rendered("tomosynthesis")
    tifffile.imwrite(tmp_path / "scan.tif", case.scan)
    case.truth.save(tmp_path / "c.json")
    words = ("reconstruct", tmp_path / "scan.tif", "--calibration", tmp_path / "c.json", "--values", "attenuation")
    status, out, _ = command(*words, "--out", tmp_path / "slice")
    assert status == 0 and "x1 to the right and −x3 up" in out and "x2 = 5.00 mm" in out
    assert (tmp_path / "slice" / "before-and-after.png").exists()
    status, _, error = command(*words, "--row", 3, "--out", tmp_path / "slice")
    assert status == 2 and "--height" in error


@pytest.mark.parametrize("name", ["circle", "oblong circle", "oblong parallel"])
@pytest.mark.filterwarnings("ignore:The source leaves its circle")
def test_aligned_views_of_a_start_show_the_balls_on_a_plain_circle(name, tmp_path):
    case, plan = rendered(name, replace(FOREIGN, turn=np.eye(3))), PLANS[name]
    views = sinocal.align(case.scan, case.truth, values="attenuation", out=tmp_path)
    turned = BALLS @ [1, 1j] * np.exp(-1j * np.radians(np.loadtxt(tmp_path / "angles.txt")))[:, None]
    gain = 1 / (1 - turned.imag / (plan.distance_px or np.inf))
    # The balls hide each other, but the centre of their joint mass is known.
    for offsets, at in zip(np.indices(views.shape[1:]), (HEIGHT / plan.aspect, turned.real), strict=True):
        found = np.sum(views * (offsets - offsets.mean()), axis=(1, 2)) / views.sum(axis=(1, 2))
        assert found == pytest.approx(np.average(at * gain, axis=1, weights=gain**2), abs=0.25)


@pytest.mark.parametrize(
    ("name", "words"),
    [("parallel helix", "climbs"), ("saddle", "rocks"), ("laminography", "leans"), ("tomosynthesis", "not turn")],
)
def test_what_needs_a_circle_names_the_path_and_so_does_the_summary(name, words):
    case = rendered(name)
    with pytest.raises(sinocal.InputError, match=f"{words}.*--to astra"):
        sinocal.align(case.scan, case.truth, values="attenuation")
    with pytest.raises(sinocal.InputError, match=f"{words}.*--to astra"):
        sinocal.export(case.truth, to="imod")
    summary = repr(case.truth)
    assert words in summary and "3.21 px" in summary
    assert ("Rotation centre" in summary) == (name != "tomosynthesis")
    assert ("Axis pitch" in summary) == (name in ("laminography", "parallel helix"))


def test_the_page_gives_the_starts_blur():
    pictures = {"alignment": b"", "geometry": b""}
    text = page(replace(rendered("tomosynthesis").truth, markers=NO_MARKERS), "scan", pictures, [], "")
    assert "would leave a blur of 3.21 px" in text and "densities are not true" in text


def true_pixels(truth):
    """(views, 2, balls), without sinocal."""
    shadows = matrices_of(truth.vectors, truth.geometry == "cone") @ homogeneous(truth.markers.position)
    return shadows[:, :2] / shadows[:, 2:] + truth.detector.half_size[:, None] - 0.5


def homogeneous(points):
    return np.vstack([points.T, np.ones(len(points))])


@pytest.mark.parametrize("name", ["oblong parallel", "parallel helix", "saddle", "laminography", "oblong ring"])
def test_exports_cast_the_true_shadows(name):
    truth = rendered(name, FOREIGN).truth
    size, points = truth.detector, truth.markers.position
    vectors = sinocal.export(truth, to="astra")
    assert true_pixels(replace(truth, vectors=vectors)) == pytest.approx(true_pixels(truth))
    shadows = sinocal.export(truth, to="matrices").reshape(-1, 3, 4) @ homogeneous(points)
    assert shadows[:, :2] / shadows[:, 2:] == pytest.approx(true_pixels(truth))
    # From RTK's nine parameters alone, by its definitions.
    angles, source, far, offset, _ = np.split(sinocal.export(truth, to="rtk"), [3, 6, 7, 9], axis=1)
    seen = (
        Rotation.from_euler("ZXY", -angles[:, ::-1], degrees=True).as_matrix() @ (points[:, [0, 2, 1]] * [1, 1, -1]).T
    )
    if far.any():
        seen = source[..., None] + (seen - source[..., None]) * (far / (source[:, 2:] - seen[:, 2]))[:, None]
    pixels = (seen[:, :2] - offset[..., None]) / size.pixel_size / [[1], [size.pixel_aspect]]
    assert pixels + size.half_size[:, None] - 0.5 == pytest.approx(true_pixels(truth))


def test_rtk_cannot_hold_parallel_rays_that_lean():
    with pytest.raises(sinocal.InputError, match=r"lean by up to 4\d°.*--to astra"):
        sinocal.export(rendered("level detector").truth, to="rtk")


def test_imod_makes_oblong_pixels_square():
    truth = rendered("oblong parallel", Frame(0.02)).truth
    table = sinocal.export(truth, to="imod")
    offsets = true_pixels(truth) + 0.5 - truth.detector.half_size[:, None]
    aligned = table[:, :4].reshape(-1, 2, 2) @ offsets + table[:, 4:6, None]
    assert aligned[:, 0] == pytest.approx((BALLS @ [1, 1j] * np.exp(-1j * np.radians(table[:, 6:]))).real, abs=1e-6)
    assert aligned[:, 1] == pytest.approx(HEIGHT)


@pytest.mark.parametrize("name", ["oblong circle", "oblong parallel", "helix", "level detector"])
def test_balls_are_erased_at_their_shadows_size_and_shape(name):
    case = rendered(name)
    options = {"values": "attenuation", "height": HEIGHT}
    assert np.abs(sinocal.reconstruct(case.scan, case.truth, erase_markers=True, **options)).max() < 0.1 * DENSITY


def by_flags(pitch_deg=0.0, **beam):
    """One ball before oblong pixels, with a calibration that has no vectors."""
    ball = Body((*BALLS[0], HEIGHT), (RADIUS,) * 3, DENSITY)
    shifts = {"jitter_px": 2, "vertical_jitter_px": 2, "axis_offset_px": 3}
    motion = Motion(40, 0, 351, axis_tilt_deg=10, axis_pitch_deg=pitch_deg, **shifts)
    return simulate_scene(Scene(Detector(64, 40, 1.0, 1.4), motion, (), (ball,), blur_px=0, **beam), 0)


@pytest.mark.parametrize("pitch_deg", [0.0, -30.0])
@pytest.mark.parametrize("beam", [{}, {"geometry": "cone", "source": PointSource(200, 200)}], ids=["parallel", "cone"])
def test_slices_from_oblong_pixels_without_a_start(pitch_deg, beam):
    case = by_flags(pitch_deg, **beam)
    image = sinocal.reconstruct(case.scan, case.truth, values="attenuation", height=HEIGHT)
    # Up an axis that leans, a slice is nearer to the source or further, and has pixels to match.
    pixel = 1 + bool(beam) * HEIGHT * np.sin(np.radians(pitch_deg)) / 200
    ((miss, value),) = spots(image, in_slice(image, BALLS[:1] / pixel))
    assert miss < 0.1 and value == pytest.approx(DENSITY * np.cos(np.radians(pitch_deg)), rel=0.06)


def test_aligned_views_keep_their_oblong_pixels():
    case = by_flags()
    views, angle = sinocal.align(case.scan, case.truth, values="attenuation"), np.radians(case.truth.angle_deg)
    row, column = np.transpose([ndimage.center_of_mass(view) for view in views])
    assert column == pytest.approx(31.5 + BALLS[0] @ [np.cos(angle), np.sin(angle)], abs=0.1)
    assert row == pytest.approx(19.5 + HEIGHT / 1.4, abs=0.1)
