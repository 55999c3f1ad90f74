"""What to run when no markers were found. It imports no NumPy, since a batch needs it."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from typing import Any, Self

from sinocal.support.errors import CalibrationError
from sinocal.support.printable import printable

_NEED_MARKERS = ("rig", "fit", "radius", "method", "fix_angles")
_ANGLES = "FIRST:LAST"
RUN = "Run:\n  "


class NoMarkersError(CalibrationError):
    """A refusal for this `reason`, where the object itself may still serve."""

    reason: str
    has_angles: bool

    @classmethod
    def of(cls, reason: str, options: dict[str, Any], has_angles: bool) -> Self:
        """For a call of `calibrate` with these keywords."""
        unwanted = [name for name in _NEED_MARKERS[1:] if options.get(name) and options[name] != "refined"]
        keywords = 'rig="none", steady=True' + f', angles="{_ANGLES}"' * (not has_angles)
        without = f", and without {' and '.join(unwanted)}" * bool(unwanted)
        error = cls(f"{reason} In Python, call calibrate with {keywords}{without}. {_advice('steady', has_angles)}")
        error.reason, error.has_angles = reason, has_angles
        return error

    def with_command(self, source: str, options: dict[str, Any], before: str = RUN) -> str:
        """The message for the command line, which ends with the command."""
        line = command("calibrate", [source], options, self.has_angles)
        advice = _advice("--steady", self.has_angles)
        return f"{self.reason} The command that follows needs no markers. {advice} {before}{line}"


def command(verb: str, inputs: Sequence[str], options: dict[str, Any], has_angles: bool) -> str:
    """The user's command for a scan without markers, quoted for a shell."""
    words = ["sinocal", verb, *inputs, "--rig", "none", "--steady", *["--angles", _ANGLES] * (not has_angles)]
    for name, value in options.items():
        if name not in (*_NEED_MARKERS, "steady") and value is not None and value is not False and value != "auto":
            text = f"{value:.15g}" if isinstance(value, float) else str(value)
            words += [f"--{name.replace('_', '-')}", *[text] * (value is not True)]
    return subprocess.list2cmdline(words) if os.name == "nt" else " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    """Control characters take the shell's own escapes, so that the command can be shown and still runs."""
    if printable(word) == word:
        return shlex.quote(word)
    plain = (
        bytes([byte]).decode() if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(plain)}'"


def _advice(steady: str, has_angles: bool) -> str:
    angles = f" For {_ANGLES}, put the first and the last view's angle in degrees."
    return f"Leave out {steady} if the sample or the source moved." + angles * (not has_angles)
