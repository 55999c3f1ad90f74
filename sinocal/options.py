"""The choices that steer a calibration, already checked and converted."""

from dataclasses import dataclass, field
from typing import Literal

from sinocal.arrays import Floats
from sinocal.rig import ParallelRig, Rig


@dataclass(frozen=True, eq=False)
class Options:
    """`angles_deg` holds one nominal angle per view; `fix_angles` needs them."""

    rig: Rig = field(default_factory=ParallelRig)
    method: Literal["moments", "refined"] = "refined"
    angles_deg: Floats | None = None
    fix_angles: bool = False
    fit_rotation: bool = False
    fit_magnification: bool = False
