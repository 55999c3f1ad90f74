"""What to try next, where no markers could be followed with nothing known of them."""

from functools import partial
from pathlib import Path

import numpy as np

from sinocal.api.beside import angles_beside, file_beside
from sinocal.api.inputs import with_instrument
from sinocal.api.remedy import ANGLES, Remedy
from sinocal.io.tables.angles import equal_steps_hint, nominal_angles
from sinocal.io.tables.rig_file import read_rig
from sinocal.markerless.volume import TILT_SERIES
from sinocal.model import Options, Scan
from sinocal.pipeline import detect_scan

# A linogram has none of these.
_OF_A_TURN = ("angles", "fix_angles", "fit", "steady", "beam", "axis_pitch", "source_to_detector", "source_to_axis")


def next_try(source: object, scan: Scan, options: Options, pixel_size: float | None) -> Remedy:
    """A rig file whose markers are in the scan, or else the object itself."""
    if not options.start and (rig := file_beside(source, r"(?i).*\.toml", partial(_is_in, scan, pixel_size))):
        drops = _OF_A_TURN if read_rig(Path(rig), 1.0).bars else ()
        return Remedy({"rig": rig}, drops, f"{rig} lies beside the scan, and the shadows lie as its markers would.")
    angles, file, advice = options.angles_deg, None, []
    if angles is None and (file := angles_beside(source, scan)):
        angles = nominal_angles(file, scan.views, scan.steps)
        advice = [f"{file} lies beside the scan and has an angle for each view; check that it is this scan's."]
    elif angles is None:
        file, advice = ANGLES, [equal_steps_hint(scan.views, scan.steps)]
    # No electron microscope's stage is steady.
    tilt_series = angles is not None and np.ptp(np.radians(angles)) < TILT_SERIES and not options.perspective
    if not tilt_series:
        advice.insert(0, "Leave out {steady} if the sample or the source moved, as in a tilt series.")
    return Remedy.without_markers(not tilt_series, file, " ".join(advice))


def _is_in(scan: Scan, pixel_size: float | None, rig: Path) -> bool:
    """Whether the file lists markers that can be followed through the scan."""
    options = with_instrument(rig, pixel_size, scan, {})
    if not (options.rig.bars or options.rig.markers):
        return False
    centres = detect_scan(scan, options)[0]
    return centres.marker is not None or centres.group is not None
