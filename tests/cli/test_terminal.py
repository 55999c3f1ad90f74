"""Users' text stays text, and Ctrl-C is quiet."""

import re
import subprocess
import sys

import pytest

NAME = "a\x1b]0;x\x07\x9b\u202e\nb'é.tif"
SHOWN = "a\\x1b]0;x\\x07\\x9b\\u202e\\nb'é.tif"
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.mark.parametrize("arguments", [("info", NAME), ("info", "a", NAME), ("simulate", NAME, "--out", "o")])
def test_no_control_character_reaches_the_terminal(arguments, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, errors = command(*arguments)
    assert status == 2 and SHOWN[:12] in errors and not CONTROL.search(output + errors)


def test_a_batch_shows_a_name_on_one_line(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / NAME).write_text("no image")
    _, _, errors = command("batch", NAME, "--workers", "1", "--out", "o")
    _, row = (tmp_path / "o/summary.csv").read_text(encoding="utf-8").splitlines()
    assert row.startswith(SHOWN) and not CONTROL.search(row + errors) and len(errors.splitlines()) == 1


def test_an_interrupt_during_the_imports_leaves_no_traceback():
    script = """
import sys
class Interrupting:
    def find_spec(self, name, *_):
        if name not in ("sinocal", "sinocal.cli"):
            raise KeyboardInterrupt
sys.meta_path.insert(0, Interrupting())
from sinocal.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (130, "")
