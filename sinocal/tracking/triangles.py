"""The poses at which three markers cast three given shadows, for many triples at once."""

import numpy as np

from sinocal.beams.beam import Pose
from sinocal.beams.cone import Cone
from sinocal.support.arrays import Floats

# Against the size at which the rig would spread as the shadows do.
_MOST_SCALE = 3.0


class Triangles:
    """Each of these (n, 3, 3) that is no sliver, twice: it may lean either way. The arrays' last axis counts them."""

    def __init__(self, corners: Floats) -> None:
        edges = corners[:, 1:] - corners[:, :1]
        along = edges[:, 0] / np.linalg.norm(edges[:, 0], axis=1, keepdims=True)
        normal = np.cross(along, edges[:, 1])
        wide = np.linalg.norm(normal, axis=1) > 0.1 * np.linalg.norm(edges[:, 1], axis=1)
        corners, edges, along, normal = (part[wide] for part in (corners, edges, along, normal))
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        basis = np.stack([along, np.cross(normal, along), normal], axis=1)
        inverse = np.linalg.inv(edges @ basis[:, :2].swapaxes(1, 2))
        self._basis, self._side = np.tile(basis, (2, 1, 1)), np.repeat([1, -1], len(basis))
        self._inverse, self._corners = (
            np.tile(np.moveaxis(part, 0, 2), 2).copy() for part in (inverse, corners @ basis.swapaxes(1, 2))
        )

    def posed(self, beam: Cone, shadows: Floats) -> Cone:
        """The poses at which they cast the three shadows, as the views of a beam.

        Without perspective these have a closed form, in each triangle's own basis. Its depths then correct the
        shadows, twice.
        """
        slopes, places = beam._rays()[1][0, 0] @ [1, 1j], (shadows @ [1, 1j])[:, None]
        depth, lean = np.zeros((3, 1)), None
        for _ in range(3):
            flat = places + (places * beam.perspective + slopes) * depth
            plane = np.sum(self._inverse * (flat[1:] - flat[0]), axis=1)
            # The rows for u and w are equally long and perpendicular if their complex squares add up to 0.
            root = np.sqrt(-np.sum(plane**2, axis=0))
            lean = root * (self._side if lean is None else np.where((root * lean.conj()).real < 0, -1, 1))
            rows = np.vstack([plane, lean])
            scale = np.linalg.norm(rows.real, axis=0) + 1e-12
            ray = np.cross(rows.real, rows.imag, axis=0) / scale
            depth = np.clip(np.sum(self._corners * ray, axis=1) * beam.perspective, -0.6, 0.6) / beam.perspective
        kept = (np.abs(np.log(scale)) < np.log(_MOST_SCALE)) | (len(scale) <= 2)
        shift = (flat[0] - np.sum(rows * self._corners[0], axis=0))[kept]
        pose = np.zeros((len(shift), len(Cone.POSE)))
        pose[:, Pose.SHIFT], pose[:, Pose.VERTICAL_SHIFT] = shift.real, shift.imag
        pose[:, Pose.LOG_MAGNIFICATION] = np.log(scale[kept])
        frames = np.moveaxis(np.array([rows.real, rows.imag, ray]) / scale, 2, 0)[kept] @ self._basis[kept]
        return beam.with_pose(pose).with_frames(frames)
