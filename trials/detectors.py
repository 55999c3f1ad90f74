"""What a real detector, stage or beam does to a scan that is already rendered. A `strength` runs from 0 to 1.

Each takes and gives float counts as (views, rows, columns). None of them uses sinocal's own model.
"""

import numpy as np
from scipy import ndimage


def between(low, high, strength):
    """Evenly in the logarithm."""
    return low * (high / low) ** strength


def _grid(counts):
    """Each pixel's w and u, from the detector's middle."""
    rows, columns = counts.shape[1:]
    return np.meshgrid(np.arange(rows) - (rows - 1) / 2, np.arange(columns) - (columns - 1) / 2, indexing="ij")


def _resampled(counts, w, u):
    place = [w + (counts.shape[1] - 1) / 2, u + (counts.shape[2] - 1) / 2]
    return np.maximum([ndimage.map_coordinates(view, place, mode="nearest") for view in counts], 0)


def dust(counts, strength, random):
    """No flat was taken: the beam has a profile, and specks of about a marker's size stay put."""
    (w, u), specks = _grid(counts), 0.0
    for _ in range(random.integers(3, 13)):
        row, column, radius = random.choice(w[:, 0]), random.choice(u[0]), random.uniform(2.5, 6)
        specks += np.sqrt(np.maximum(1 - ((w - row) ** 2 + (u - column) ** 2) / radius**2, 0))
    profile = random.uniform(0.1, 0.6) * (u / u.max() - random.uniform(-0.3, 0.3)) ** 2
    return counts * np.exp(-profile - between(0.1, 1, strength) * ndimage.gaussian_filter(specks, 0.6))


def stripes(counts, strength, random):
    """Each column has a gain of its own."""
    return counts * np.exp(between(0.002, 0.03, strength) * random.standard_normal(counts.shape[2]))


def distortion(counts, strength, random):
    """A lens or a curved detector moves the image's edge by up to 4 px, in or out."""
    (w, u), reach = _grid(counts), max(counts.shape[1:]) / 2
    scale = 1 + random.choice([-1, 1]) * between(0.2, 4, strength) * (w**2 + u**2) / reach**3
    return _resampled(counts, scale * w, scale * u)


def seam(counts, strength, random):
    """Two tiles of the detector are butted with a gap that the image leaves out."""
    w, u = _grid(counts)
    return _resampled(counts, w, u + between(0.1, 1.5, strength) * np.sign(u - random.uniform(-0.4, 0.4) * u.max()) / 2)


def afterglow(counts, strength, random):
    """Each view holds a ghost of the one before."""
    share = between(0.01, 0.2, strength)
    return (1 - share) * counts + share * np.concatenate([counts[:1], counts[:-1]])


def scatter(counts, strength, random):
    """A wide halo fills the shadows, as a white beam's hardening does too."""
    share = between(0.03, 0.4, strength)
    return (1 - share) * counts + share * ndimage.gaussian_filter(counts, (0, 20, 20), mode="nearest")


def flicker(counts, strength, random):
    """The flux varies from view to view, and a few views are nearly dark."""
    flux = np.exp(between(0.02, 0.3, strength) * random.standard_normal(len(counts)))
    flux[random.choice(len(counts), 2)] = 0.03
    return random.poisson(counts * (flux / flux.max())[:, None, None]).astype(float)


def double_exposure(counts, strength, random):
    """In a few views the stage jumped while the shutter was open."""
    spoilt = counts.copy()
    for view in random.choice(len(counts), 3):
        spoilt[view] = (counts[view] + ndimage.shift(counts[view], (0, between(6, 30, strength)), mode="nearest")) / 2
    return np.maximum(spoilt, 0)


DETECTOR_FAULTS = {
    fault.__name__: fault for fault in (dust, stripes, distortion, seam, afterglow, scatter, flicker, double_exposure)
}


def spoilt(scan, names, seed, strength=None):
    """A sinogram or stack of counts with these faults, each of the given strength or a random one."""
    counts, random = scan.reshape(len(scan), -1, scan.shape[-1]).astype(float), np.random.default_rng([seed, 5])
    for name in names:
        counts = DETECTOR_FAULTS[name](counts, random.random() if strength is None else strength, random)
    return counts.reshape(scan.shape).round().astype(np.float32) if names else scan
