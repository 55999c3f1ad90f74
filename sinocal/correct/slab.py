"""A smoothed slab in the plane of a tilt series' specimen.

A slice across the axis cuts a section edge on, and is mostly noise and the streaks of the missing wedge.
"""

import numpy as np
from scipy import ndimage

from sinocal.correct.along_path import Path, back_project_along
from sinocal.correct.reconstruct import Slice
from sinocal.model import Scan
from sinocal.support.arrays import Floats

# In voxels: the slab's layers about its middle, and how far it is smoothed.
LAYERS, _SMOOTHING = np.linspace(-4, 4, 5), 0.8
# The depths that are searched, in widths of the field, and the points a side on which each is judged.
_DEPTHS, _POINTS = np.linspace(-0.3, 0.3, 41), 48


def specimen_depth(scan: Scan, path: Path, field: tuple[Floats, Floats]) -> float:
    """In voxels from the axis: where the middle of the field has the most contrast."""
    across, along = (0.6 * np.linspace(x[0], x[-1], _POINTS) for x in field)
    depths = _DEPTHS * np.ptp(field[0])
    contrast = _layers(scan, path, across, along, depths).var(axis=(1, 2))
    return float(depths[ndimage.gaussian_filter1d(contrast, 1.0).argmax()])


def slab_at(scan: Scan, path: Path, depth: float, field: tuple[Floats, Floats]) -> Slice:
    """The `field` holds its places across the axis, which run to the right, and along it, which run upwards."""
    across, along = field
    values = ndimage.gaussian_filter(_layers(scan, path, across, along, depth + LAYERS).mean(axis=0), _SMOOTHING)
    voxel = path.voxel(np.zeros(3))
    extent = voxel * np.array([across[0] - 0.5, across[-1] + 0.5, along[0] - 0.5, along[-1] + 0.5])
    return Slice(values[::-1], tuple(extent.tolist()), depth * voxel)


def _layers(scan: Scan, path: Path, across: Floats, along: Floats, depths: Floats) -> Floats:
    """(depths, along, across), in planes that face the middle of the arc."""
    angle = np.radians(np.asarray(path.calibration.angle_deg))
    middle = (np.nanmin(angle) + np.nanmax(angle)) / 2
    depth, height, place = np.meshgrid(depths, along, across, indexing="ij")
    plane = (place + 1j * depth) * np.exp(1j * middle)
    points = np.reshape([plane.real, plane.imag, height], (3, -1))
    return back_project_along(scan, path, np.zeros(3), path.voxel(np.zeros(3)), points).reshape(depth.shape)
