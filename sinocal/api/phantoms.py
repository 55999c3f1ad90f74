"""The verb that renders phantoms."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import tifffile

from sinocal.api.calibration import Calibration
from sinocal.api.inputs import PathLike
from sinocal.io.output import csv_text, staged, write_text
from sinocal.io.tables.calibration_file import calibration_text
from sinocal.io.tables.export import numbers_text
from sinocal.io.tables.phantom_file import read_scene
from sinocal.io.tables.rig_file import rig_text
from sinocal.model import Rig, Stored
from sinocal.phantom.scene import Scene
from sinocal.phantom.simulation import scan_of, start_of
from sinocal.support.arrays import Floats
from sinocal.support.errors import InputError

FILES = ("scan.tif", "truth.csv", "truth.json", "markers.csv", "rig.toml", "start.txt")
_TRUTH = ("angle_deg", "source", "shift_px", "vertical_shift_px", "rotation_deg", "pitch_deg", "magnification")


@dataclass(frozen=True, eq=False)
class Simulation:
    """`scan` holds the stored values, `truth` the geometry they were rendered with, and `rig` the markers' rig.

    `start` is the geometry that the scan was meant to have, as ASTRA's vectors. A fan phantom has none.
    """

    scan: Stored = field(repr=False)
    truth: Calibration
    rig: Rig
    start: Floats | None = field(default=None, repr=False)


def simulate_scene(scene: Scene, seed: int) -> Simulation:
    """Render a scene that is already in memory."""
    scan, truth, rig = scan_of(scene, seed)
    return Simulation(scan, Calibration(**vars(truth)), rig, start_of(scene, seed))


def simulate(phantom: PathLike, *, seed: int = 0, out: PathLike | None = None) -> Simulation:
    """Render a shipped phantom, by name, or a phantom file.

    With `out`, write scan.tif, rig.toml, start.txt, and the truth as truth.csv, markers.csv and truth.json.
    """
    with staged(out, FILES, (phantom,)) as folder:
        if seed < 0:
            raise InputError(f"--seed must be a whole number from 0, but it is {seed}.")
        simulation = simulate_scene(read_scene(Path(phantom)), seed)
        if folder is not None:
            _write(folder, simulation)
    return simulation


def _write(folder: Path, simulation: Simulation) -> None:
    truth = simulation.truth
    tifffile.imwrite(folder / "scan.tif", simulation.scan, photometric="minisblack")
    write_text(folder / "rig.toml", rig_text(simulation.rig))
    if simulation.start is not None:
        write_text(folder / "start.txt", numbers_text(simulation.start))
    write_text(folder / "truth.json", calibration_text(truth))
    views = {name: getattr(truth, name) for name in _TRUTH}
    write_text(folder / "truth.csv", csv_text({name: v.tolist() for name, v in views.items() if v is not None}))
    markers = {f"x{axis + 1}": values for axis, values in enumerate(truth.markers.position.T)}
    markers["radius"] = truth.markers.radius
    write_text(folder / "markers.csv", csv_text({f"{name}_{truth.unit}": v.tolist() for name, v in markers.items()}))
