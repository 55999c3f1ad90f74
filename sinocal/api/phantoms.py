"""The verb that renders phantoms."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import tifffile

from sinocal.api.calibration import Calibration
from sinocal.api.files import SIMULATE_FILES
from sinocal.api.inputs import PathLike
from sinocal.io.ledger import digest_of
from sinocal.io.output import Output, staged
from sinocal.io.paths import expanding_home
from sinocal.io.tables.calibration_file import calibration_text
from sinocal.io.tables.csv_text import csv_text
from sinocal.io.tables.export import numbers_text
from sinocal.io.tables.phantom_file import read_scene
from sinocal.io.tables.rig_file import rig_text
from sinocal.model import Rig, Stored
from sinocal.phantom.scene import Scene
from sinocal.phantom.simulation import scan_of, start_of
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

_TRUTH = ("angle_deg", "source", "shift_px", "vertical_shift_px", "rotation_deg", "pitch_deg", "magnification")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A rendered scan, from `simulate`.

    Attributes
    ----------
    scan : (views, columns) or (views, rows, columns) array
        Photon counts, or attenuation if the phantom has no `photons`.
    truth : Calibration
        The geometry that the scan was rendered with.
    rig : Rig
        What `calibrate` may be told of the markers.
    start : (views, 12) or (views, 6) array, the phantom's unit
        The geometry that the scan was meant to have, as ASTRA's vectors. None for a linogram.
    """

    scan: Stored = field(repr=False)
    truth: Calibration
    rig: Rig
    start: Floats | None = field(default=None, repr=False)


def simulate_scene(scene: Scene, seed: int) -> Simulation:
    """Render a scene that is already in memory."""
    scan, truth, rig = scan_of(scene, seed)
    return Simulation(scan, Calibration(**vars(truth)), rig, start_of(scene, seed))


@expanding_home
def simulate(phantom: PathLike, *, seed: int = 0, out: PathLike | None = None) -> Simulation:
    """Render a phantom: a scan whose geometry is known.

    Parameters
    ----------
    phantom : str or path
        The name of a shipped phantom, such as "lab-ct" or "cross-stepped", or a phantom file.
    seed : int
        Seeds the motion and the noise.
    out : path
        A folder for scan.tif, rig.toml, start.txt, and the truth as truth.json, truth.csv and markers.csv.

    Returns
    -------
    Simulation
        The scan and its truth.
    """
    with staged(out, SIMULATE_FILES, files=[phantom]) as output:
        if seed < 0:
            raise InputError(f"--seed must be a whole number from 0, but it is {seed}.")
        simulation = simulate_scene(read_scene(Path(phantom)), seed)
        if output is not None:
            _write(output, simulation)
    return simulation


def _write(output: Output, simulation: Simulation) -> None:
    truth = simulation.truth
    output.begin(digest_of(simulation.scan.data))
    with output.path("scan.tif") as path:
        tifffile.imwrite(path, simulation.scan, photometric="minisblack")
    output.write("rig.toml", rig_text(simulation.rig))
    if simulation.start is not None:
        output.write("start.txt", numbers_text(simulation.start))
    output.write("truth.json", calibration_text(truth))
    views = {name: getattr(truth, name) for name in _TRUTH}
    output.write("truth.csv", csv_text({name: v.tolist() for name, v in views.items() if v is not None}))
    markers = {f"x{axis + 1}": values for axis, values in enumerate(truth.markers.position.T)}
    markers["radius"] = truth.markers.radius
    output.write("markers.csv", csv_text({f"{name}_{truth.unit}": v.tolist() for name, v in markers.items()}))
