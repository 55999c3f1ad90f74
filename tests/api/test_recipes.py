"""The manual's examples for other tools, run as they are printed.

A tool's stand-in holds its conventions. It keeps the views that it is given, and returns a volume of voxel numbers, so
that a point can be followed from its place in the example's result to the tool's own shadow of it.
"""

import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import skimage.transform
from scipy.spatial.transform import Rotation

import sinocal
from sinocal.model import Detector, Markers

PAGE = (Path(__file__).parents[2] / "docs/other-tools.md").read_text("utf-8")
BLOCKS = re.findall(r"(?s)```python\n(.*?)```", PAGE)
VIEWS, UNSOLVED, PIXEL = 12, 4, 0.5
# Off every plane of symmetry, in pixels at the axis.
POINT = np.array([7.0, -5.0, 4.0])
RIGHT_PX = 0.05
CASES = {
    "plain": {},
    "odd width": {"columns": 47},
    "oblong": {"aspect": 1.4},
    "on its side": {"tilt": 87.0, "aspect": 0.8},
    "upside down": {"tilt": 178.0},
    "start": {"start": True, "aspect": 1.2},
    "sinogram": {"rows": 1},
}
STACKS = [case for case in CASES if case != "sinogram"]


def calibration_of(side, columns=48, rows=40, aspect=1.0, tilt=3.0, start=False):
    """Of one marker on a jittering stage. The source's `side` is 0 for parallel rays."""
    status = np.where(np.arange(VIEWS) == UNSOLVED, "blank", "ok")
    level, jitter = np.where(status == "ok", 0.0, np.nan), np.random.default_rng(0).uniform(-1, 1, (2, VIEWS))
    fields = {"vertical_shift_px": level + 1, "axis_tilt_deg": tilt, "axis_pitch_deg": 0.0} if rows > 1 else {}
    if side:
        fields |= {"source_to_detector": 120 * PIXEL, "source_to_axis": 60 * PIXEL, "source_side": float(side)}
    position = POINT[None, : 2 + (rows > 1)] * PIXEL / (2 if side else 1)
    c = sinocal.Calibration(
        geometry="cone" if side else "parallel",
        method="refined",
        layout="free",
        unit="mm",
        detector=Detector(columns, rows, PIXEL, aspect),
        markers=Markers(position, np.ones(1), np.ones(1), np.full(1, -1)),
        status=status,
        residual_px=0.0,
        angle_deg=level + 10 + 29 * np.arange(VIEWS),
        # No resampling undoes a cone's jitter exactly.
        shift_px=level + 1.5 + jitter[0] * (0.1 if side else 1),
        shift_std_px=level,
        **fields,
    )
    if not start:
        return c
    # A start's own frame, far from its origin and with the axis along x1.
    turn, origin = Rotation.from_euler("y", 90, degrees=True).as_matrix(), np.array([9.0, -4.0, 6.0])
    meant = replace(c, shift_px=level, vertical_shift_px=level, axis_tilt_deg=0.0)
    found, nominal = (
        quietly(sinocal.export, each, to="astra") @ np.kron(np.eye(4), turn.T) + np.kron([bool(side), 1, 0, 0], origin)
        for each in (c, meant)
    )
    markers = replace(c.markers, position=position @ turn.T + origin)
    return replace(c, vectors=found, start_vectors=nominal, markers=markers)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sinocal.SinocalWarning)
        return function(*arguments, **keywords)


@cache
def scene(case, side):
    """The calibration, and a scan of its marker as a smooth spot."""
    c = calibration_of(side, **CASES[case])
    column, row = (0 if part is None else np.nan_to_num(part)[..., None] for part in c.project())
    down, across = np.indices((c.detector.rows, c.detector.columns))
    return c, np.exp(-((across - column) ** 2 + (down - row) ** 2) / 4.5).squeeze().astype("float32")


def run(calibration, scan, marks, change=None, **tools):
    """The examples that hold these marks, after their common beginning. Gives their variables."""
    blocks = [[block for block in BLOCKS if mark in block] for mark in ("ok, detector =", *marks)]
    assert all(len(found) == 1 for found in blocks)
    code = "".join(found[0] for found in blocks)
    for old, new in (change or {}).items():
        assert code.count(old) == 1
        code = code.replace(old, new)
    names = {"np": np, "scipy": scipy, "sinocal": sinocal, "calibration": calibration, "scan": scan, **tools}
    quietly(exec, code, names)
    return SimpleNamespace(**names)


def spots(views):
    """The column and row of each view's spot."""
    return np.array([scipy.ndimage.center_of_mass(view)[::-1] for view in np.atleast_3d(views)])


def rays_meet(point, first, middle, steps, shape, point_source=True):
    """The pixel (views, column and row) of a point, with everything in a tool's own coordinates."""
    ray = point - first if point_source else first
    place = np.linalg.solve(np.stack([*steps, ray], axis=2), (point - middle)[..., None])[:, :-1, 0]
    return place + (np.array(shape[::-1]) - 1) / 2


def voxel_of(calibration):
    """Where the manual puts the marker in a volume, as its slice, row and column."""
    c, d = calibration, calibration.aligned().detector
    if c.source_to_detector:
        c = c.aligned()
        x = c.markers.position[0] / d.pixel_size * c.source_to_detector / c.source_to_axis
    else:
        x = POINT[: c.markers.position.shape[1]] * PIXEL / d.pixel_size
    x1, x2, x3 = (*x, 0)[:3]
    return np.array([d.middle_row + x3 / d.pixel_aspect, d.middle_column - x2, d.middle_column + x1])


class Tool:
    """`shadows` leads from a slice, row and column of the tool's own volume to the pixels in its `views`."""

    def numbered(self, views, shape):
        assert views.ndim == 3 and views.dtype == np.float32 and np.isfinite(views).all()
        self.views, self.shape = views, np.array(shape)
        return np.arange(np.prod(shape)).reshape(shape)

    def misfit(self, volume, voxel):
        indices = np.unravel_index(volume, self.shape)
        own = [scipy.ndimage.map_coordinates(index.astype(float), voxel[:, None], order=1)[0] for index in indices]
        return np.linalg.norm(self.shadows(np.array(own)) - spots(self.views), axis=1).max()

    def circling(self, voxel, size, degrees, vectors):
        """With the volume's indices along z, y and x, and source, detector and steps turned about z."""
        self.voxel_size, point = size, ((voxel - (self.shape - 1) / 2) * size)[::-1]
        turns = Rotation.from_euler("z", degrees[:, None], degrees=True).as_matrix()
        source, middle, *steps = (turns @ np.array(vector, dtype=float) for vector in vectors)
        return rays_meet(point, source, middle, steps, self.views.shape[1:])


class Tigre(Tool):
    """After Siddon_projection.cu and _types.pxd."""

    def __init__(self):
        self.algorithms = self

    def geometry(self, mode, default):
        assert mode == "cone" and default
        return SimpleNamespace()

    def fdk(self, views, geometry, angles):
        g, self.given = geometry, (geometry, angles)
        assert views.shape == (len(angles), *g.nDetector)
        assert np.allclose([*g.sDetector, *g.sVoxel], [*g.nDetector * g.dDetector, *g.nVoxel * g.dVoxel])
        return self.numbered(views, g.nVoxel)

    def shadows(self, voxel):
        g, angles = self.given
        vectors = [g.DSO, 0, 0], [g.DSO - g.DSD, 0, 0], [0, g.dDetector[1], 0], [0, 0, g.dDetector[0]]
        return self.circling(voxel, g.dVoxel, np.degrees(angles), vectors)


class Cil(Tool):
    """After its AcquisitionGeometry and convert_geometry_to_astra_vec_3D.py."""

    def __init__(self):
        self.framework = self.recon = self.AcquisitionGeometry = self

    def create_Cone3D(self, source, detector):
        self.source, self.detector = np.array(source), np.array(detector)
        return self

    def set_panel(self, pixels, size, origin="bottom-left"):
        self.pixels = pixels
        self.size, self.signs = np.broadcast_to(size, 2), np.where(["right" in origin, "top" in origin], -1, 1)
        return self

    def set_angles(self, degrees):
        self.degrees = degrees
        return self

    def AcquisitionData(self, views, geometry):
        assert views.shape == (len(geometry.degrees), *geometry.pixels[::-1])
        return views

    def FDK(self, views):
        volume = self.numbered(views, np.array(self.pixels)[[1, 0, 0]])
        return SimpleNamespace(run=lambda: SimpleNamespace(as_array=lambda: volume))

    def shadows(self, voxel):
        shrink = np.linalg.norm(self.source) / np.linalg.norm(self.detector - self.source)
        wide, high = self.size * self.signs
        vectors = self.source, self.detector, [wide, 0, 0], [0, 0, high]
        return self.circling(voxel, self.size[[1, 0, 0]] * shrink, -self.degrees, vectors)


class TomoPy(Tool):
    """After algorithm.py and gridrec.c."""

    def recon(self, views, theta, center, algorithm):
        assert algorithm == "gridrec", "no filter"
        assert views.ndim == 3, "no stack"
        self.theta, self.centre = theta, center
        return self.numbered(views, np.array(views.shape)[[1, 2, 2]])

    def shadows(self, voxel):
        axis = (self.shape[2] + 1) // 2
        x, y = voxel[2] - axis, self.shape[1] - 1 - voxel[1] - axis
        return np.column_stack(
            [self.centre + x * np.cos(self.theta) + y * np.sin(self.theta), voxel[0] + 0 * self.theta]
        )


def cone_misfit(name, case, side, change=None, mirror=False):
    (c, scan), tool = scene(case, side), {"tigre": Tigre, "cil": Cil}[name]()
    c = c.mirrored() if mirror else c
    result = run(c, scan, ("sinocal.align(", "near, far, side =", f"= {name}."), change, **{name: tool})
    ours = np.column_stack([np.zeros((VIEWS, 1)) if part is None else part for part in c.aligned().project()])
    assert spots(tool.views) == pytest.approx(ours[c.ok], abs=RIGHT_PX)
    misfit, d = tool.misfit(result.volume, voxel_of(c)), c.aligned().detector
    size = np.array([d.pixel_aspect, 1, 1]) * d.pixel_size / 2
    # A wrong size of voxel counts by how far it moves the volume's edge.
    return max(misfit, *np.abs(tool.voxel_size / size - 1) * tool.shape / 2)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("name", "case"), [("tigre", "sinogram"), *((n, c) for n in ("tigre", "cil") for c in STACKS)])
def test_a_cone_beam_lands_on_its_shadows(name, case, side):
    assert cone_misfit(name, case, side) < RIGHT_PX


@pytest.mark.parametrize("name", ["tigre", "cil"])
def test_the_volume_follows_a_mirrored_calibration(name):
    assert cone_misfit(name, "plain", 1, mirror=True) < RIGHT_PX


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("tigre", {"-side * np": "side * np"}),
        ("tigre", {"::-side": "::side"}),
        ("tigre", {"np.array([high, wide])": "np.array([wide, wide])"}),
        ("cil", {"(side * circle": "(-side * circle"}),
        ("cil", {"::side": "::-side"}),
        ("cil", {"[wide, high]": "[high, wide]"}),
    ],
)
def test_a_cone_beam_misses_with_another_sign_or_pixel(name, change, side):
    assert cone_misfit(name, "oblong", side, change) > 1


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("name", "change"), [("tigre", {"-side * np": "side * np"}), ("cil", {"(side * circle": "(-side * circle"})]
)
def test_the_other_sign_smears_and_does_not_mirror(name, change, side):
    (c, scan), tool = scene("plain", side), {"tigre": Tigre, "cil": Cil}[name]()
    run(c, scan, ("sinocal.align(", "near, far, side =", f"= {name}."), change, **{name: tool})
    seen = spots(tool.views)
    best = scipy.optimize.least_squares(lambda voxel: (tool.shadows(voxel) - seen).ravel(), tool.shape / 2)
    assert np.abs(best.fun).max() > 10 * RIGHT_PX


def tomopy_misfit(case, change=None):
    (c, scan), tool = scene(case, 0), TomoPy()
    result = run(c, scan, ("sinocal.align(", "tomopy.recon"), change, tomopy=tool)
    off = 1 if c.aligned().detector.columns % 2 else 0.5
    return tool.misfit(result.volume, voxel_of(c) + np.array([0, -off, off]))


@pytest.mark.parametrize("case", CASES)
def test_tomopy(case):
    assert tomopy_misfit(case) < RIGHT_PX


def test_tomopy_fails_with_another_sign_centre_algorithm_or_shape():
    assert tomopy_misfit("plain", {"= np.radians": "= -np.radians"}) > 5
    assert tomopy_misfit("plain", {"(columns - 1) / 2": "columns / 2"}) > 0.45
    with pytest.raises(AssertionError, match="no filter"):
        tomopy_misfit("plain", {"gridrec": "fbp"})
    with pytest.raises(AssertionError, match="no stack"):
        tomopy_misfit("sinogram", {".reshape(-1, rows, columns)": ""})


def skimage_misfit(case, change=None):
    c, scan = scene(case, 0)
    volume = run(c, scan, ("sinocal.align(", "iradon"), change, skimage=skimage).volume
    found = scipy.ndimage.center_of_mass(np.maximum(volume - volume.max() / 2, 0))
    d = c.aligned().detector
    off = d.columns // 2 - d.middle_column
    return np.linalg.norm(found - voxel_of(c) - [0, off, off])


@pytest.mark.parametrize("case", CASES)
def test_scikit_image_itself(case):
    assert skimage_misfit(case) < 0.1


def test_scikit_image_fails_with_another_sign_or_centre():
    assert skimage_misfit("plain", {"angles = ": "angles = -"}) > 5
    # Over a whole turn a wrong centre only blurs.
    sharp, blurred = (
        run(*scene("sinogram", 0), ("sinocal.align(", "iradon"), change, skimage=skimage).volume.max()
        for change in (None, {"columns // 2 - (columns - 1) / 2": "0"})
    )
    assert blurred < 0.95 * sharp


@pytest.fixture
def exported(tmp_path, monkeypatch):
    """Gives a scene whose vectors.txt lies in the working folder."""
    monkeypatch.chdir(tmp_path)

    def export(case, side):
        c, scan = scene(case, side)
        quietly(sinocal.export, c, to="astra", out=tmp_path)
        return c, scan

    return export


class Astra(Tool):
    """In 2D, by its manual. An image's first row has the greatest y."""

    def __init__(self):
        self.creators = self

    def create_proj_geom(self, kind, columns, vectors):
        return kind, columns, vectors

    def create_vol_geom(self, rows, columns, left, right, bottom, top):
        return (1, rows, columns), np.array([left, top]), np.array([(right - left) / columns, (bottom - top) / rows])

    def create_projector(self, kind, rays, grid):
        assert (kind, rays[0]) in (("line", "parallel_vec"), ("line_fanflat", "fanflat_vec"))
        return rays, grid

    def create_reconstruction(self, algorithm, projector, sinogram, steps):
        assert algorithm in ("CGLS", "SIRT")
        self.rays, self.grid = projector
        return 0, self.numbered(sinogram[:, None], self.grid[0])[0]

    def shadows(self, voxel):
        (kind, columns, vectors), (_, corner, step) = self.rays, self.grid
        first, middle, u = vectors.reshape(-1, 3, 2).swapaxes(0, 1)
        column = rays_meet(corner + (voxel[:0:-1] + 0.5) * step, first, middle, [u], [columns], kind == "fanflat_vec")
        return np.pad(column, ((0, 0), (0, 1)))


@pytest.mark.parametrize("side", [0, 1, -1])
def test_astra(side, exported):
    c, scan = exported("sinogram", side)
    fan = {'("parallel_vec"': '("fanflat_vec"', '("line"': '("line_fanflat"'} if side else {}
    x1, x2 = c.markers.position[0] / PIXEL

    def misfit(change):
        image = run(c, scan, ("astra.",), fan | change, astra=(tool := Astra())).image
        return tool.misfit(image[None], np.array([0, 23.5 - x2, 23.5 + x1]))

    assert misfit({}) < RIGHT_PX
    assert misfit({'.txt")[ok]': '.txt")[ok] * [1, 1, 1, 1, -1, -1]'}) > 5


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("case", ["oblong", "on its side", "start"])
def test_leap(case, side, exported):
    """After leapctype.py and parameters.cpp: the rows' direction, which comes first, leads from row to row."""
    c, scan = exported(case, side)

    def misfit(change):
        given = []
        leap = SimpleNamespace(set_modularbeam=lambda *arguments: given.extend(arguments))
        views = run(c, scan, ("leapct.",), change, leapct=leap).projections
        *shape, high, wide, source, middle, down, across = given
        assert views.shape == tuple(shape)
        assert all(part.dtype == np.float32 and part.flags.c_contiguous for part in (views, *given[5:]))
        steps = [size * way / np.linalg.norm(way, axis=1)[:, None] for size, way in ((wide, across), (high, down))]
        place = rays_meet(c.markers.position[0], source, middle, steps, shape[1:])
        return np.linalg.norm(place - spots(views), axis=1).max()

    assert misfit({}) < RIGHT_PX
    assert misfit({"u / wide": "-u / wide"}) > 5
    assert misfit({"w / high, u / wide": "u / wide, w / high"}) > 5


def test_cil_reads_a_nikon_scan_as_our_mirror_image():
    """Its reader counts pixels from the top right, and takes 180° less each angle."""
    c, tool, point = scene("plain", 1)[0].aligned(), Cil(), np.array([2.0, -1.0, 1.5])
    tool.create_Cone3D([0, -c.source_to_axis, 0], [0, c.source_to_detector - c.source_to_axis, 0])
    tool.set_panel([48, 40], PIXEL, "top-right").set_angles(180 - c.angle_deg[c.ok])
    tool.FDK(np.zeros((VIEWS - 1, 40, 48), "float32"))
    theirs = tool.shadows(point[::-1] / PIXEL * c.source_to_detector / c.source_to_axis + (tool.shape - 1) / 2)
    # One sign changed is a mirror, and two are a turn.
    for ours, signs in ((c, [1, 1, -1]), (c.mirrored(), [1, -1, -1])):
        assert np.hstack(ours.project([point * signs]))[c.ok] == pytest.approx(theirs)
