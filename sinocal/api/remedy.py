"""A refusal that comes with the command to try next. It imports no NumPy, since a batch needs it."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from sinocal.support.errors import CalibrationError
from sinocal.support.printable import printable

ANGLES = "FIRST:LAST"
_NEED_MARKERS = ("fit", "radius", "method")
_DEFAULTS = {"values": "auto", "beam": "auto", "method": "refined"}


@dataclass(frozen=True)
class Remedy:
    """The options to change and to leave out. `{steady}` in the `advice` stands for that option's name."""

    changes: dict[str, Any]
    drops: tuple[str, ...] = ()
    advice: str = ""

    @classmethod
    def without_markers(cls, steady: bool, angles: str | None, advice: str = "") -> Self:
        """`angles` is None if the scan has its own."""
        changes = {name: value for name, value in (("rig", "none"), ("steady", steady), ("angles", angles)) if value}
        return cls(changes, (*_NEED_MARKERS, *["steady"] * (not steady)), advice)

    @property
    def bare(self) -> bool:
        """Whether it does without markers."""
        return self.changes["rig"] == "none"

    def dropped(self, options: dict[str, Any]) -> list[str]:
        """Those that the user gave, and that cannot go with it."""
        return [name for name in self.drops if _is_given(name, options.get(name))]

    def command(self, verb: str, inputs: Sequence[str], options: dict[str, Any]) -> str:
        """The user's command with these changes, quoted for a shell."""
        words, gone = ["sinocal", verb, *inputs], (*self.changes, *self.drops)
        for name, value in (self.changes | {k: v for k, v in options.items() if k not in gone}).items():
            if _is_given(name, value):
                text = f"{value:.15g}" if isinstance(value, float) else str(value)
                words += [f"--{name.replace('_', '-')}", *[text] * (value is not True)]
        return for_a_shell(words)


class RefusalWithRemedy(CalibrationError):
    """A refusal for this `reason`, where other options may still serve."""

    reason: str
    remedy: Remedy

    @classmethod
    def of(cls, reason: str, remedy: Remedy, options: dict[str, Any]) -> Self:
        """For a call of `calibrate` with these keywords."""
        keywords = ", ".join(f"{k}={v}" if v is True else f'{k}="{v}"' for k, v in remedy.changes.items())
        without = f", and without {' and '.join(remedy.dropped(options))}" * bool(remedy.dropped(options))
        advice = remedy.advice.replace("{steady}", "steady")
        error = cls(f"{reason} In Python, call calibrate with {keywords}{without}. {advice}".rstrip())
        error.reason, error.remedy = reason, remedy
        return error

    def lines(self, source: str, options: dict[str, Any]) -> tuple[str, str, str]:
        """For the command line: the reason, the advice, and the command."""
        advice = ["The command that follows needs no markers."] * self.remedy.bare
        advice += [self.remedy.advice.replace("{steady}", "--steady"), "Run:"]
        return self.reason, " ".join(filter(None, advice)), self.remedy.command("calibrate", [source], options)


def for_a_shell(words: Sequence[str]) -> str:
    """One line, quoted so that it can be pasted."""
    return subprocess.list2cmdline(words) if os.name == "nt" else " ".join(map(_quoted, words))


def _is_given(name: str, value: object) -> bool:
    is_default = isinstance(value, str | tuple) and (not value or value == _DEFAULTS.get(name))
    return value is not None and value is not False and not is_default


def _quoted(word: str) -> str:
    """Control characters take the shell's own escapes, so that the command can be shown and still runs."""
    if printable(word) == word:
        return shlex.quote(word)
    plain = (
        bytes([byte]).decode() if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(plain)}'"
