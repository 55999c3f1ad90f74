"""Each layout's start gives the true identities, or names the cause of its failure."""

from dataclasses import replace

import numpy as np
import pytest

from sinocal.model import Cause, Freedom, NoFitError, Options, Rig, lay_out
from sinocal.tracking.layout import track
from trials.centres import centres_of
from trials.rough import column_scene
from trials.scenes import ball_scene, cone_scene, cross_scene, fan_scene, free_scene, rig_of

STEADY = Options(free=Freedom.ON_A_LINE & ~Freedom.SHIFT)


def detected(scene, labels=("radius_px",)):
    """The detections with these labels only, and the marker that cast each entry."""
    centres = centres_of(scene, noise=0.03, labels=("marker", *labels))[1]
    return lay_out(centres if "marker" in labels else replace(centres, marker=None), scene.detector), centres.marker


def identities(scene, layout, options=None, labels=("radius_px",)):
    """The start, and the true marker behind each of its tracks. Shadows that coincide may be swapped."""
    detections, marker = detected(scene, labels)
    start = track(detections, layout, options or Options(rig_of(scene)))
    true = np.where(start.slot >= 0, marker[np.take_along_axis(detections.entry, start.slot, axis=1)], -1)
    usual = np.array([np.bincount(column[column >= 0]).argmax() for column in true.T])
    slots = np.argsort(marker[detections.entry], axis=1)[:, usual]
    assert np.nanmax(np.abs(start.tracks.place - detections.tracks(slots).place)) < 0.5
    assert sorted(usual) == list(range(len(scene.markers)))
    assert np.mean(true >= 0) > 0.85
    return start, usual


def cause(detections, layout, options=None):
    with pytest.raises(NoFitError) as caught:
        track(detections, layout, options or Options())
    return caught.value.failure.cause


def measured(scene):
    return Options(Rig("cone", "measured", markers=tuple(m.centre for m in scene.markers)), perspective=True)


def with_places(scene, places):
    return replace(scene, markers=tuple(replace(m, centre=p) for m, p in zip(scene.markers, places, strict=True)))


def cross_of(first, second, skew=0.0):
    """Three markers along x1, and three larger ones along x2."""
    scene = cross_scene(1, columns=500, views=60)
    scene = replace(scene, markers=(scene.markers[0],) * 3 + (scene.markers[-1],) * 3)
    return with_places(scene, [(x, 0.0) for x in first] + [(skew * x, x) for x in second])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("labels", [("radius_px",), ("group",)])
@pytest.mark.parametrize(("make", "layout"), [(cross_scene, "cross"), (fan_scene, "bars")])
def test_lines_and_bars(make, layout, labels, seed):
    scene = make(seed, views=50)
    start, true = identities(scene, layout, labels=labels)
    assert start.layout == layout
    assert start.group.tolist() == [scene.markers[marker].group for marker in true]


@pytest.mark.parametrize("scene", [free_scene(1, views=150, count=5), ball_scene(1, views=50)], ids=["line", "plane"])
def test_a_free_layout(scene):
    start, true = identities(scene, "free")
    points = np.array([marker.centre for marker in scene.markers])[true]
    found = start.adjusted().beam.points
    assert np.linalg.norm(found - found[0], axis=1) == pytest.approx(
        np.linalg.norm(points - points[0], axis=1), abs=0.1
    )


def test_given_identities_are_kept():
    assert identities(free_scene(1, views=40, count=5), "free", labels=("marker",))[1].tolist() == [0, 1, 2, 3, 4]


def test_a_column():
    scene = column_scene(0)
    start, true = identities(scene, "column", STEADY)
    heights = np.array([marker.centre[2] for marker in scene.markers])[true]
    assert np.diff(start.beam.points[:, 2]) == pytest.approx(np.diff(heights), abs=0.1)


def test_measured_markers_are_counted_as_the_rig_lists_them():
    scene = cone_scene(1, views=20)
    assert identities(scene, "measured", measured(scene))[1].tolist() == list(range(8))


@pytest.mark.parametrize(
    ("scene", "layout", "expected"),
    [
        (ball_scene(1, views=20), "column", Cause.NO_COLUMN),
        (free_scene(1, views=40, count=4), "cross", Cause.NO_LINES),
        (cross_of((-150, 90, 160), (-140, -80, 150), skew=0.7), "cross", Cause.NO_CROSS),
        (cross_of((-150, 90, 160), (-140, 5, 150)), "cross", Cause.SYMMETRIC_LINE),
    ],
)
def test_another_layout_than_the_one_that_is_tried(scene, layout, expected):
    assert cause(detected(scene)[0], layout, Options(method="moments")) is expected


@pytest.mark.parametrize(("make", "layout"), [(cross_scene, "cross"), (free_scene, "free"), (ball_scene, "free")])
def test_a_stage_that_stands_still(make, layout):
    scene = make(1, views=30)
    scene = replace(scene, motion=replace(scene.motion, first=33, last=33, wobble=0))
    assert cause(detected(scene)[0], layout) is Cause.NOTHING_TURNS


def test_shadows_strewn_at_random(turntable):
    table = turntable(views=40)
    table = table.seen_at(np.random.default_rng(0).uniform(-190, 190, table.place.shape))
    assert cause(lay_out(table.centres(named=False), table.detector), "free") is Cause.LOST


def test_two_markers(turntable):
    table = turntable(markers=2)
    assert cause(lay_out(table.centres(), table.detector), "free") is Cause.FEW_MARKERS


def test_shadows_that_always_overlap():
    detections = detected(cross_scene(1, views=40))[0]
    assert cause(replace(detections, crowded=np.arange(40) > 0), "cross") is Cause.OVERLAP


def test_another_rig_than_the_files():
    assert cause(detected(fan_scene(1, views=20))[0], "bars", Options(rig_of(fan_scene(2)))) is Cause.WRONG_BARS
    cloud = with_places(scene := cone_scene(1, views=8), map(tuple, np.random.default_rng(0).uniform(-60, 60, (8, 3))))
    assert cause(detected(scene)[0], "measured", measured(cloud)) is Cause.WRONG_MARKERS


@pytest.mark.parametrize(
    ("depth", "second", "expected"),
    [(180, (-90.0, -10.0, 30.0, 70.0), Cause.ONE_DEPTH), (50, (-105.0, -52.5, 10.5, 105.0), Cause.BARS_ALIKE)],
)
def test_bars_that_fix_no_source(depth, second, expected):
    scene, first = fan_scene(1, views=30), (-100.0, -50.0, 10.0, 100.0)
    scene = replace(scene, markers=(scene.markers[0],) * 4 + (scene.markers[-1],) * 4, bars=(first, second))
    scene = with_places(scene, [(180, x - 200) for x in first] + [(depth, x + 200) for x in second])
    assert cause(detected(scene, ())[0], "bars", Options(rig_of(scene))) is expected
