"""Scans whose pixels are not all line integrals at the stated angles. Each kind takes a generator and draws a case."""

import zlib
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from trials.unmarked import kinds, samples
from trials.unmarked.plan import Plan, either_way, steps
from trials.unmarked.scan import scanned
from trials.unmarked.solids import BALL, BOX, CYLINDER, Solid, line_integrals
from trials.unmarked.stage import wander


def _steady_stack(random, arc_deg):
    return Plan(
        width=int(random.integers(160, 192)),
        height=int(random.integers(84, 104)),
        angles_deg=steps(arc_deg, 2 * random.integers(45, 61)),
        steady=True,
        centre_px=random.uniform(-8, 8),
        tilt_deg=random.uniform(-1.2, 1.2),
        sample=samples.with_inclusions,
        fill=random.uniform(0.6, 0.74),
        off_axis=random.uniform(0.04, 0.14),
        attenuation=random.uniform(0.9, 1.3),
        photons=random.uniform(8000, 12000),
    )


def _steady_sinogram(random, arc_deg):
    return replace(
        _steady_stack(random, arc_deg),
        width=int(random.integers(340, 430)),
        height=1,
        angles_deg=steps(arc_deg, 2 * random.integers(80, 110)),
        centre_px=random.uniform(-16, 16),
        tilt_deg=0.0,
        attenuation=random.uniform(2.3, 3.6),
    )


def _either_shape(random):
    """A sinogram or a stack, of half a turn or a full one."""
    draw = _steady_sinogram if random.random() < 0.5 else _steady_stack
    return draw(random, random.choice([180, 360]))


def _section(random):
    side = int(random.integers(240, 272))
    return replace(kinds.bare_section(random, 1.0), width=side, height=side, jitter_px=(random.uniform(6, 8),) * 2)


def _dimmed(case, integrals, random):
    """The case with more matter in the beam. Binomial thinning keeps the counts Poisson."""
    counts = random.binomial(case.counts, np.exp(-integrals.clip(0)))
    return replace(case, counts=counts.astype(case.counts.dtype))


def _with_angles(case, angles_deg):
    return replace(case, options=case.options | {"angles": angles_deg})


def ice_lumps(random):
    """Black crystals on one face of a section."""
    plan = _section(random)
    case = scanned(plan, random)
    face = plan.width * either_way(random, 0.08, 0.11)
    lumps = []
    for _ in range(random.integers(2, 5)):
        radius = plan.width * random.uniform(0.06, 0.1)
        across, along = plan.width * random.uniform(-0.33, 0.33, 2)
        centre = np.array([across, face + np.copysign(radius, face), along])
        axes = np.diag(radius * random.uniform(0.85, 1.1, 3))
        lumps.append(Solid(BALL, centre, axes, random.uniform(1.5, 2.3) / (2 * radius)))
    return _dimmed(case, line_integrals(lumps, case.matrices, plan.frame), random)


def grid_bar(random):
    """A bar of the grid hides ever more of the views at one end of a tilt series."""
    plan = _section(random)
    case = scanned(plan, random)
    hidden = np.zeros(plan.views)
    count = random.integers(4, 8)
    hidden[-count:] = np.linspace(0, random.uniform(0.65, 0.9), count + 1)[1:]
    hidden = hidden[:: random.choice([-1, 1])]
    rows, columns = np.indices(plan.frame) - (plan.width - 1) / 2
    lean = np.radians(plan.tilt_deg + random.uniform(-8, 8))
    across = random.choice([-1, 1]) * (columns * np.cos(lean) - rows * np.sin(lean))
    integrals = np.zeros(case.counts.shape, np.float32)
    for view in np.flatnonzero(hidden):
        integrals[view] = 0.5 * (across - (0.5 - hidden[view]) * plan.width).clip(0, 40)
    return _dimmed(case, integrals, random)


def _particle(random, radius, height):
    """A ball with grains and pores."""
    solids = [Solid(BALL, np.zeros(3), np.diag(radius * random.uniform(0.9, 1.1, 3)), 1.0)]
    for _ in range(random.integers(25, 50)):
        direction = Rotation.from_quat(random.normal(size=4)).as_matrix()
        centre = 0.72 * radius * np.cbrt(random.random()) * direction[0]
        solids.append(Solid(BALL, centre, direction * radius * random.uniform(0.07, 0.2, 3), random.uniform(-2, 3)))
    return solids


def seam(random, noise=1.0):
    """Views that were aligned by rolling them. The uneven beam was rolled too, and jumps where the edges meet."""
    width = int(random.integers(200, 248))
    height = int(random.integers(56, 76))
    plan = Plan(
        width=width,
        height=height,
        angles_deg=np.linspace(-90, 90, random.choice([91, 121, 151])),
        centre_px=random.uniform(-12, 12),
        tilt_deg=random.uniform(-0.5, 0.5),
        jitter_px=(random.uniform(0.4, 0.9), 0.0),
        sample=_particle,
        fill=random.uniform(0.8, 0.95) * height / width,
        off_axis=random.uniform(0.05, 0.3),
        attenuation=random.uniform(0.18, 0.28),
        photons=random.uniform(24000, 32000) / noise**2,
    )
    case = scanned(plan, random)
    across = np.linspace(-1, 1, width)
    along = np.linspace(-1, 1, height)[:, None]
    beam = 1 + either_way(random, 0.12, 0.2) * across - random.uniform(0, 0.04) * (across**2 + along**2)
    rolls = random.uniform(15, 30) * wander(random, plan.views) + random.normal(0, random.uniform(4, 8), plan.views)
    light = case.counts * np.array([np.roll(beam, round(roll), axis=1) for roll in rolls])
    return replace(case, counts=np.rint(245 * light / light.max()).astype(np.uint8))


def noisy_seam(random):
    return seam(random, noise=random.uniform(3, 5))


def moved_flat(random):
    """Transmissions, from a striped beam that creeps along the axis after the flat was taken."""
    plan = replace(_steady_stack(random, 180), attenuation=random.uniform(0.28, 0.45))
    case = scanned(plan, random)
    margin = 8
    white = random.normal(size=(plan.height + 2 * margin, plan.width))
    stripes = ndimage.gaussian_filter(white, (random.uniform(1.2, 2), random.uniform(25, 50)))
    stripes /= stripes.std()
    creep = np.linspace(0, either_way(random, 1.2, 2.5), plan.views)
    moved = np.array([ndimage.shift(stripes, (rows, 0), mode="nearest") for rows in creep])
    change = (moved - stripes)[:, margin:-margin]
    change *= random.uniform(0.09, 0.14) / change[-1].std()
    return replace(case, counts=(case.counts / plan.photons * np.exp(change)).astype(np.float32))


def zeroed_border(random):
    """A lab scan's attenuation, set to zero outside a window that cuts into the object."""
    plan = replace(kinds.lab(random, 1.0), fill=random.uniform(0.7, 0.9))
    case = scanned(plan, random)
    top, bottom = np.rint(plan.height * random.uniform(0.1, 0.19, 2)).astype(int)
    left, right = np.rint(plan.width * random.uniform(0.15, 0.25, 2)).astype(int)
    window = np.s_[:, top:-bottom, left:-right]
    attenuation = np.zeros(case.counts.shape, np.float32)
    attenuation[window] = -np.log(case.counts[window] / plan.photons)
    return replace(case, counts=attenuation)


def _crystals(random, radius, height):
    """Blocks that have grown into each other."""
    solids = []
    for _ in range(random.integers(4, 9)):
        axes = Rotation.from_quat(random.normal(size=4)).as_matrix() * radius * random.uniform(0.2, 0.55, 3)
        solids.append(Solid(BOX, radius * random.uniform(-0.38, 0.38, 3), axes, random.uniform(0.4, 1.5)))
    return solids


def nanoparticle(random):
    """A bright particle on a dark ground. The owner does not say that, nor that the axis lies along the rows."""
    side = int(random.integers(128, 160))
    limit_deg = random.choice([66, 70, 74])
    plan = Plan(
        width=side,
        height=side,
        angles_deg=np.linspace(-limit_deg, limit_deg, limit_deg + 1),
        centre_px=random.uniform(-4, 4),
        tilt_deg=either_way(random, 86, 94),
        jitter_px=(random.uniform(4.5, 6.5),) * 2,
        sample=_crystals,
        fill=random.uniform(0.48, 0.6),
        attenuation=1.0,
        signal="emission",
        photons=random.uniform(280, 450),
    )
    case = scanned(plan, random)
    electrons = case.counts * plan.photons + random.poisson(random.uniform(3, 8), case.counts.shape)
    counts = random.uniform(1000, 2000) + random.uniform(40, 70) * electrons
    options = {name: value for name, value in case.options.items() if name not in ("axis_tilt", "values")}
    return replace(case, counts=np.rint(counts).astype(np.uint16), options=options)


def raised_detector(random):
    """The source's plane misses the detector."""
    plan = kinds.lab(random, 1.0)
    plan = replace(
        plan,
        distance_px=plan.width * either_way(random, 2.4, 3.3),
        source_row_px=plan.height * either_way(random, 0.65, 1),
    )
    case = scanned(plan, random)
    # A case is judged about its origin, so that is moved along the axis into the field.
    moved = np.eye(4)
    moved[2, 3] = -plan.source_row_px
    return replace(case, matrices=case.matrices @ moved)


def dropped_frames(random):
    """The camera lost one or two runs of frames. The owner gives equal steps over the whole arc."""
    plan = _steady_sinogram(random, 180)
    angles = plan.angles_deg
    for count in np.diff([0, *sorted(random.choice(np.arange(3, 9), random.integers(1, 3), replace=False))]):
        first = random.integers(len(angles) // 8, 7 * len(angles) // 8)
        angles = np.delete(angles, np.s_[first : first + count])
    case = scanned(replace(plan, angles_deg=angles), random)
    return _with_angles(case, np.linspace(angles[0], angles[-1], len(angles)))


def frames_out_of_order(random):
    """A few frames or short runs have changed places. The owner gives equal steps."""
    plan = _either_shape(random)
    order = np.arange(plan.views)
    for _ in range(random.integers(1, 4)):
        length = random.integers(1, 5)
        distance = length + random.integers(0, plan.views // 4)
        first = random.integers(0, plan.views - distance - length + 1) + np.arange(length)
        order[first], order[first + distance] = order[first + distance], order[first]
    case = scanned(replace(plan, angles_deg=plan.angles_deg[order]), random)
    return _with_angles(case, plan.angles_deg)


def posts(random):
    """An in-situ rig's posts stand far outside the field, and cross it as they turn with the sample."""
    plan = _steady_stack(random, random.choice([180, 360]))
    case = scanned(plan, random)
    count = random.choice([2, 4])
    distance = plan.width * random.uniform(3, 6)
    radius = plan.width * random.uniform(0.15, 0.6)
    density = random.uniform(3, 9) / (2 * radius)
    axes = np.diag([radius, radius, 4 * plan.height])
    bearings = random.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(count) / count
    solids = [Solid(CYLINDER, distance * np.array([np.cos(way), np.sin(way), 0]), axes, density) for way in bearings]
    return _dimmed(case, line_integrals(solids, case.matrices, plan.frame), random)


def white_spots(random):
    """Gamma rays hit a neutron camera, and leave bright spots of 1 to 3 px that differ from view to view."""
    plan = replace(_either_shape(random), photons=random.uniform(1500, 5000), attenuation=random.uniform(1, 2))
    case = scanned(plan, random)
    rate = random.uniform(0.001, 0.005)
    spots = np.zeros((plan.views, *plan.frame), np.float32)
    for size in (1, 2, 3):
        hit = random.random(spots.shape, np.float32) < rate / size
        peaks = np.zeros_like(spots)
        peaks[hit] = plan.photons * random.lognormal(0, 0.9, hit.sum())
        spots += ndimage.maximum_filter(peaks, (1, size, size))
    counts = case.counts + spots.reshape(case.counts.shape)
    return replace(case, counts=counts.clip(0, 65535).astype(np.uint16))


def _cylinder(random, radius, height):
    return [Solid(CYLINDER, np.zeros(3), np.diag([radius, radius, 2 * height + 20]), 1.0)]


def plain_disc(random):
    """A uniform round cylinder, on the axis or slightly off it."""
    off_axis = 0.0 if random.random() < 0.4 else random.uniform(0.005, 0.06)
    plan = replace(_either_shape(random), sample=_cylinder, fill=random.uniform(0.4, 0.75), off_axis=off_axis)
    return scanned(plan, random)


def _given(solids, random, radius, height):
    return solids


def scattering(random):
    """Optical projection tomography: detail is sharp in the half near the camera, and diffuse in the other."""
    plan = _steady_stack(random, 360)
    radius = plan.fill * plan.width / 2
    middle = np.append(radius * random.uniform(-0.15, 0.15, 2), 0)
    sizes = radius * np.array([1, random.uniform(0.75, 0.95), random.uniform(0.9, 1.5)])
    body = partial(_given, [Solid(BALL, middle, np.diag(sizes), 1.0)])
    case = scanned(replace(plan, sample=body, off_axis=0.0, attenuation=random.uniform(0.4, 0.9)), random)

    directions = random.normal(size=(random.integers(120, 260), 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    offsets = 0.9 * sizes * directions * np.cbrt(random.random((len(directions), 1)))
    cells = [
        Solid(BALL, middle + offset, size * np.eye(3), random.uniform(0.1, 0.3) / (2 * size))
        for offset, size in zip(offsets, random.uniform(1.2, 3.5, len(offsets)), strict=True)
    ]
    to_camera = random.choice([-1, 1]) * np.cross(case.matrices[:, 0, :3], case.matrices[:, 1, :3])
    nearness = (1 + np.tanh(to_camera @ offsets.T / (radius * random.uniform(0.1, 0.3)))) / 2
    sharp = line_integrals(cells, case.matrices, plan.frame, nearness)
    diffuse = line_integrals(cells, case.matrices, plan.frame, 1 - nearness)
    spread_px = random.uniform(4, 8)
    return _dimmed(case, sharp + ndimage.gaussian_filter(diffuse, (0, spread_px, spread_px)), random)


KINDS = {
    "ice-lumps": ice_lumps,
    "grid-bar": grid_bar,
    "seam": seam,
    "noisy seam": noisy_seam,
    "moved-flat": moved_flat,
    "zeroed-border": zeroed_border,
    "nanoparticle": nanoparticle,
    "raised-detector": raised_detector,
    "dropped-frames": dropped_frames,
    "frames out of order": frames_out_of_order,
    "posts": posts,
    "white spots": white_spots,
    "plain disc": plain_disc,
    "scattering": scattering,
}


def spoiled_case(kind, seed):
    """A scan of this kind, as a `Case`."""
    random = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    return replace(KINDS[kind](random), faults=(kind,))
