"""Random scenes with what real samples and instruments add. A `strength` runs from 0, faint, to 1, strong."""

from dataclasses import replace

import numpy as np

from sinocal.phantom.scene import Body, Grains, PointSource
from trials.detectors import DETECTOR_FAULTS, between
from trials.scenes import ball_scene, bead_scene, cross_scene, disk, free_scene


def _with_motion(scene, **changes):
    return replace(scene, motion=replace(scene.motion, **changes))


def grains(scene, strength, random):
    """Hundreds of grains and pores of the markers' size, with up to a third of their density."""
    radius, dimensions = np.median([m.axes[0] for m in scene.markers] or [5]), 2 + (scene.detector.rows > 1)
    density = np.median([m.density for m in scene.markers] or [0.05]) * between(0.03, 0.3, strength)
    reach = (0.55 * scene.detector.columns,) * 2 + (0.7 * scene.detector.rows,)
    count, radii = int(random.integers(200, 500)), (0.5 * radius, random.uniform(1.5, 2.5) * radius)
    density *= 0.6 if dimensions == 2 else 1
    return replace(scene, grains=(Grains(count, (0.0,) * dimensions, reach[:dimensions], radii, (-density, density)),))


def fringes(scene, strength, random):
    optics = replace(scene.optics, fringe_px=random.uniform(2, 4.5), refraction=between(1, 12, strength))
    return replace(scene, optics=optics)


def tails(scene, strength, random):
    return replace(scene, optics=replace(scene.optics, tail_px=between(0.7, 5, strength)))


def opaque(scene, strength, random):
    height = between(3, 100, strength)
    markers = tuple(replace(m, density=height / (2 * m.axes[0])) for m in scene.markers)
    return replace(scene, markers=markers, photons=min(scene.photons, random.uniform(1000, 8000)))


def oval(scene, strength, random):
    root = np.sqrt(1 + between(0.05, 0.6, strength))

    def squeezed(marker):
        axes = (marker.axes[0] * root, marker.axes[1] / root, *marker.axes[2:])
        return replace(marker, axes=axes, angle_deg=random.uniform(0, 180))

    return replace(scene, markers=tuple(map(squeezed, scene.markers)))


def slip(scene, strength, random):
    markers, which = list(scene.markers), random.integers(len(scene.markers))
    step = random.normal(size=len(markers[which].centre))
    step *= between(0.3, 8, strength) / np.linalg.norm(step)
    markers[which] = replace(markers[which], slip=tuple(step), slip_at=random.uniform(0.2, 0.8))
    return replace(scene, markers=tuple(markers))


def rocking(scene, strength, random):
    return _with_motion(scene, rocking_deg=between(0.02, 0.6, strength))


def breathing(scene, strength, random):
    return _with_motion(scene, breathing=between(0.0005, 0.015, strength))


def disorder(scene, strength, random):
    return _with_motion(scene, order=str(random.choice(["shuffled", "interlaced", "dose-symmetric"])))


def perspective(scene, strength, random):
    """A source from 100 detector widths away to two. The sample also moves along the rays."""
    distance = scene.detector.columns * between(100, 2, strength)
    foot = tuple(random.uniform(-0.03, 0.03, 2) * distance * (1, 0.3))
    scene = _with_motion(scene, breathing=np.hypot(scene.motion.breathing, 1 / distance))
    return replace(scene, geometry="cone", source=PointSource(distance, distance, foot))


def bare(scene, strength, random):
    """No markers, but features that could pass for some."""
    return replace(grains(scene, strength, random), markers=())


def column_scene(seed, photons=8000):
    """Equal balls above one another."""
    scene, random = ball_scene(seed, photons, views=48), np.random.default_rng(seed)
    place, count = random.uniform(-0.28, 0.28, 2) * scene.detector.columns, random.integers(5, 9)
    markers = tuple(disk((*place, height * scene.detector.rows), 3, 0.8) for height in np.linspace(-0.33, 0.33, count))
    return _with_motion(replace(scene, markers=markers), wobble=0, jitter_px=0, vertical_jitter_px=0, last=352.5)


def large_ball_scene(seed, photons=8000):
    """Balls that often overlap."""
    scene = ball_scene(
        seed, photons, views=60, size=(128, 256), count=6, radius=np.random.default_rng(seed).uniform(10, 15)
    )
    return replace(scene, markers=tuple(replace(m, density=m.density * 3) for m in scene.markers))


def sizes_scene(seed, photons=8000):
    """Five wires of one metal, with radii from 4 to 30 px."""
    scene = free_scene(seed, photons, columns=640, views=240, count=5, radius=18)
    pairs = zip(scene.markers, np.geomspace(4, 30, 5), strict=True)
    return replace(scene, markers=tuple(Body(m.centre, (r, r), 0.06 * (4 / r) ** 0.5) for m, r in pairs))


def _dose(seed):
    return between(2000, 20000, np.random.default_rng([seed, 1]).random())


# Small, so that a sweep of hundreds takes minutes.
LAYOUTS = {
    "free": lambda seed: free_scene(seed, _dose(seed), views=180, columns=480 + seed % 5 * 50),
    "cross": lambda seed: cross_scene(seed, _dose(seed), views=150, columns=480 + seed % 5 * 50),
    "balls": lambda seed: ball_scene(seed, _dose(seed), views=48 + seed % 13),
    "beads": lambda seed: _with_motion(bead_scene(seed, _dose(seed) / 10), views=41),
    "column": column_scene,
    "large": large_ball_scene,
    "sizes": sizes_scene,
}
FAULTS = {
    fault.__name__: fault
    for fault in (grains, fringes, tails, opaque, oval, slip, rocking, breathing, disorder, perspective, bare)
}


def rough_scene(layout, faults, seed, strength=None):
    """The layout with these faults, each of the given strength or a random one."""
    scene, random = LAYOUTS[layout](seed), np.random.default_rng([seed, 2])
    for name in faults:
        scene = FAULTS[name](scene, random.random() if strength is None else strength, random)
    return scene


def sweep_case(seed):
    """A layout and one fault, or two in a third of the cases, and whether the stage's angles are trusted."""
    random = np.random.default_rng([seed, 3])
    layout = str(random.choice(list(LAYOUTS), p=[0.27, 0.18, 0.33, 0.1, 0.04, 0.04, 0.04]))
    # In a stack, a smear moves all shadows alike and unnoticed. One row shows no rocking.
    left_out = {"tails"} | ({"rocking", "breathing"} if layout in ("free", "cross", "sizes") else set())
    names = [name for name in FAULTS if name not in left_out]
    picked = set(random.choice(names, 1 + (random.random() < 1 / 3), replace=False))
    faults = tuple(name for name in names if name in picked)
    return layout, faults, layout == "column" or random.random() < (0.6 if "bare" in faults else 0.1)


def detector_faults(seed):
    """One more fault in a third of the sweep's cases."""
    random = np.random.default_rng([seed, 6])
    return (str(random.choice(list(DETECTOR_FAULTS))),) if random.random() < 1 / 3 else ()
