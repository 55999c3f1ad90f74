"""Random scenes, so that nothing is tested or measured on one layout only. Lengths are in pixels."""

from dataclasses import replace

import numpy as np

from sinocal.model import Detector, Rig
from sinocal.phantom.scene import Body, Motion, PointSource, Scene


def disk(centre, radius, height, group=-1):
    return Body(tuple(centre), (radius,) * len(centre), height / (2 * radius), group=group)


def random_object(random, reach, dimensions=2):
    """A body that overfills a field of this half width, with some inclusions."""
    size = reach * random.uniform(1.25, 1.7, dimensions)
    density = random.uniform(0.5, 1.2) / (2 * size.max())
    bodies = [Body(tuple(random.uniform(-0.1, 0.1, dimensions) * reach), tuple(size), density, random.uniform(0, 180))]
    for _ in range(random.integers(3, 7)):
        centre, axes = random.uniform(-0.6, 0.6, dimensions), random.uniform(0.08, 0.4, dimensions)
        contrast = random.uniform(-0.8, 1.5)
        bodies.append(Body(tuple(centre * reach), tuple(axes * reach), contrast * density, random.uniform(0, 180)))
    return tuple(bodies)


def uneven_line(random, count, reach, gap):
    """Positions along a line that keep apart and are far from symmetric."""
    while True:
        places = np.sort(random.uniform(-reach, reach, count))
        centred = places - places.mean()
        lopsided = abs(np.mean(centred**3)) > 0.2 * centred.std() ** 3
        if lopsided and np.diff(places).min() > gap and np.ptp(places) > 1.2 * reach:
            return places


def cross_scene(seed, photons=20000, columns=None, views=None, skew_deg=0.0, stray_px=0.0, order=None):
    random = np.random.default_rng(seed)
    columns = columns or int(random.integers(420, 1000))
    small = random.uniform(3, 6.5) * max(columns / 1000, 1)
    radii, reach, turn = (small, small * random.uniform(1.4, 2)), 0.38 * columns, random.uniform(0, 2 * np.pi)
    markers = []
    for group, radius in enumerate(radii):
        angle, height = turn + group * np.radians(90 + skew_deg), random.uniform(0.35, 0.8)
        along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
        aside = random.uniform(-0.05, 0.05) * columns
        for place in uneven_line(random, random.integers(3, 5), reach, 4 * radius):
            markers.append(disk(place * along + (aside + random.normal(0, stray_px)) * across, radius, height, group))
    order = order or random.choice(["stepped", "random"])
    motion = Motion(
        views or int(random.integers(60, 300)), 0, random.choice([179, 359]), order, 0.3, 5, 0, random.uniform(-15, 15)
    )
    return Scene(
        Detector(columns),
        motion,
        random_object(random, columns / 2),
        tuple(markers),
        blur_px=random.uniform(0.4, 1),
        photons=photons,
    )


def free_scene(seed, photons=20000, columns=None, views=None, count=None, radius=None, span=None):
    random = np.random.default_rng(seed)
    columns = columns or int(random.integers(420, 1000))
    count, radius = count or random.integers(3, 9), radius or random.uniform(2.5, 10) * max(columns / 1000, 1)
    radii = radius * (random.uniform(1, 1.6, count) if random.random() < 0.4 else np.ones(count))
    while True:
        points = random.uniform(-0.4, 0.4, (count, 2)) * columns
        gaps = np.linalg.norm(points[:, None] - points, axis=2) + np.eye(count) * columns
        spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[1] / np.sqrt(count)
        if (
            np.linalg.norm(points, axis=1).max() < 0.42 * columns
            and gaps.min() > 3 * radii.max()
            and spread > 0.1 * columns
        ):
            break
    height = random.uniform(0.35, 0.8)
    markers = tuple(disk(point, r, height * r / radius) for point, r in zip(points, radii, strict=True))
    span = span or random.choice([179, 359])
    motion = Motion(views or int(random.integers(120, 400)), 0, span, "stepped", 0.2, 5, 0, random.uniform(-20, 20))
    return Scene(
        Detector(columns),
        motion,
        random_object(random, columns / 2),
        markers,
        blur_px=random.uniform(0.4, 1),
        photons=photons,
    )


def fan_scene(seed, photons=20000, tilt_deg=0.0, views=None):
    random = np.random.default_rng(seed)
    columns, distance = int(random.integers(1000, 1400)), random.uniform(900, 1300)
    radius, height = random.uniform(3.5, 6), random.uniform(0.35, 0.8)
    markers, bars = [], []
    for group, depth in enumerate((random.uniform(0.13, 0.2), random.uniform(0.03, 0.07))):
        steps = random.uniform(35, 95, random.integers(3, 5))
        offsets = np.append(0, np.cumsum(steps)) - steps.sum() / 2
        tilt, middle = np.radians(random.uniform(-tilt_deg, tilt_deg)), random.uniform(-220, 220)
        along = np.array([np.sin(tilt), np.cos(tilt)]) * random.choice([-1, 1])
        markers += [disk(np.array([depth * distance, middle]) + o * along, radius, height, group) for o in offsets]
        bars.append(tuple(offsets.tolist()))
    bodies = [Body((0.33 * distance, 0.0), (0.1 * distance, 0.8 * columns), 3 / distance)]
    for _ in range(3):
        centre = (random.uniform(0.28, 0.38) * distance, random.uniform(-250, 250))
        bodies.append(Body(centre, tuple(random.uniform(30, 90, 2)), random.uniform(-1, 2) / distance))
    motion = Motion(views or int(random.integers(30, 120)), -450, 450, random.choice(["stepped", "random"]), 0, 5)
    return Scene(
        Detector(columns),
        motion,
        tuple(bodies),
        tuple(markers),
        photons=photons,
        geometry="fan",
        distance=distance,
        bars=tuple(bars),
    )


def ball_scene(seed, photons=20000, views=None, radius=None, size=None, count=None):
    random = np.random.default_rng(seed)
    rows, columns = size or (int(random.integers(96, 160)), int(random.integers(180, 280)))
    count, radius = count or random.integers(4, 9), radius or random.uniform(2.5, 6)
    heights = np.linspace(-0.34, 0.34, count) * rows
    angles = random.permutation(count) * 2 * np.pi / count + random.uniform(-0.4, 0.4, count)
    reach, height = random.uniform(0.2, 0.42, count) * columns, random.uniform(0.4, 0.9)
    points = np.column_stack([reach * np.cos(angles), reach * np.sin(angles), heights])
    tilt, pitch = random.uniform(-3, 3), random.uniform(-1.5, 1.5)
    motion = Motion(
        views or int(random.integers(50, 100)),
        0,
        random.choice([178, 356]),
        "stepped",
        0.2,
        5,
        3,
        random.uniform(-6, 6),
        tilt,
        pitch,
    )
    markers = tuple(disk(point, radius, height) for point in points)
    return Scene(Detector(columns, rows), motion, random_object(random, columns / 2, 3), markers, photons=photons)


def bead_scene(seed, photons=150, depth=None):
    """Beads on a section that is wider than the field, under large jumps."""
    random = np.random.default_rng(seed)
    rows, columns = (int(size) for size in random.integers(220, 340, 2))
    count, radius, depth = random.integers(18, 45), random.uniform(2.6, 5), depth or random.uniform(20, 50)
    points = random.uniform(-1, 1, (count, 3)) * [0.6 * columns, depth, 0.55 * rows]
    section = Body((0.0, 0.0, 0.0), (3000.0, 1.2 * depth, 3000.0), 0.1 / depth)
    cells = [disk(random.uniform(-1, 1, 3) * [150, 10, 150], random.uniform(12, 30), 0.12) for _ in range(8)]
    motion = Motion(int(random.choice([41, 61])), -60, 60, "stepped", 0.2, 25, 25, 0, random.uniform(-90, 90))
    markers = tuple(disk(point, radius, random.uniform(0.6, 0.8)) for point in points)
    return Scene(Detector(columns, rows), motion, (section, *cells), markers, photons=photons)


def rig_of(scene):
    """What a user would know: a fan scene's bars and distance, and nothing of a parallel one."""
    return Rig(scene.geometry, "bars", distance=scene.distance, bars=scene.bars) if scene.bars else Rig()


def cone_scene(seed, photons=10000, widths=None, span=356, offset=0.0, flat=False, **sizes):
    """Balls, or wires if `flat`, before a source some `widths` away. `offset` is the axis', in widths too."""
    random = np.random.default_rng([seed, 4])
    scene = (
        free_scene(seed, photons, views=240, count=6, **sizes) if flat else ball_scene(seed, photons, count=8, **sizes)
    )
    columns = scene.detector.columns
    distance = columns * (widths or random.uniform(2, 6))
    foot = (offset * columns + random.uniform(-0.02, 0.02) * distance, random.uniform(-0.01, 0.01) * distance)
    changes = {"last": span, "axis_pitch_deg": 0, "breathing": 0 if flat else 1 / distance, "jitter_px": 2}
    motion = replace(scene.motion, axis_offset_px=offset * columns + random.uniform(-4, 4), **changes)
    return replace(scene, geometry="cone", source=PointSource(distance, distance, foot), motion=motion)


def steady(scene):
    """On a stage that does not jitter."""
    return replace(scene, motion=replace(scene.motion, jitter_px=0, vertical_jitter_px=0, breathing=0))


def section_scene(seed, share=0.5, depth=14.0, roughness=0.0, inclination_deg=0.0):
    """A tilt series of 16 beads on a section. A `share` lie on its far face. `roughness` spreads their depths."""
    random = np.random.default_rng([seed, 8])
    grid = np.reshape(np.meshgrid(*[np.linspace(-42, 42, 4)] * 2), (2, -1))
    across, along = grid + random.uniform(-6, 6, grid.shape)
    faces = np.where(random.permutation(16) < round(16 * share), depth, -depth)
    heights = faces + random.normal(0, roughness, 16) + across * np.tan(np.radians(inclination_deg))
    markers = tuple(disk(point, 3.5, 0.65) for point in zip(across, heights, along, strict=True))
    section = Body((0.0, 0.0, 0.0), (3000.0, depth, 3000.0), 0.1 / depth)
    motion = Motion(41, -60, 60, "stepped", 0.2, 5, 5, 0, random.uniform(-15, 15))
    return Scene(Detector(160, 144), motion, (section,), markers, photons=1200)


def tilt_order(scheme, views=41):
    """The order in which a microscope takes an odd number of views, as indices into those sorted by angle."""
    aside = np.arange(views) - views // 2
    if scheme == "stepped":
        return np.arange(views)
    if scheme == "bidirectional":
        return np.argsort(np.where(aside < 0, views - aside, aside))
    group = {"alternating": 1, "pairs": 2, "triples": 3}[scheme]
    return np.lexsort((np.abs(aside), aside < 0, -(-np.abs(aside) // group)))
