"""Recover a tomography scanner's geometry from the scan itself, with a few markers on the sample or none.

`calibrate(array_or_path)` does the main job. The names in `__all__` are the public interface; the modules
behind them are not.
"""

# Nothing is imported here, not even `typing`: the command cannot yet catch Ctrl-C.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from sinocal.api.calibration import Calibration
    from sinocal.api.find import calibrate, detect, solve
    from sinocal.api.inputs import load, read
    from sinocal.api.phantoms import Simulation, simulate
    from sinocal.api.use import align, export, reconstruct
    from sinocal.model.centres import Centres
    from sinocal.model.scan import Scan
    from sinocal.support.errors import CalibrationError, InputError, SinocalError, SinocalWarning

__version__ = "0.3.0"

__all__ = ["Calibration", "CalibrationError", "Centres", "InputError", "Scan", "Simulation", "SinocalError"]
__all__ += ["SinocalWarning", "align", "calibrate", "detect", "export", "load", "read", "reconstruct", "simulate"]
__all__ += ["solve"]

# Names load on first use, so that `sinocal --help` need not wait for NumPy.
_HOMES = {
    "api.calibration": ("Calibration",),
    "api.find": ("calibrate", "detect", "solve"),
    "api.inputs": ("load", "read"),
    "api.phantoms": ("Simulation", "simulate"),
    "api.use": ("align", "export", "reconstruct"),
    "model.centres": ("Centres",),
    "support.errors": ("CalibrationError", "InputError", "SinocalError", "SinocalWarning"),
    "model.scan": ("Scan",),
}


def __getattr__(name: str) -> "Any":
    from importlib import import_module

    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"sinocal.{module}"), name)
    raise AttributeError(f"module 'sinocal' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
