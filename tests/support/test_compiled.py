"""The cache of compiled loops only saves time: a run is the same when it is damaged or cannot be written."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
from sinocal.support.compiled import compiled

@compiled
def triple(x):
    return 3 * x

print(triple(14), sum(triple.stats.cache_hits.values()))
"""
# No file may grow, as on a full disk.
FULL = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"


@pytest.fixture
def run(tmp_path):
    """Gives the program's result, and whether its loop came from the cache."""

    def run(first_line=""):
        if not (program := tmp_path / "program.py").exists():
            program.write_text(PROGRAM.replace("print(", first_line + "print("))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run([sys.executable, program], env=environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.split()

    return run


def cut_short(content):
    return content[: len(content) // 2]


def with_a_hole(content):
    return content[:1000] + bytes(200) + content[1200:]


@pytest.mark.parametrize(("suffix", "damage"), [("nbi", cut_short), ("nbc", cut_short), ("nbc", with_a_hole)])
def test_a_damaged_cache_is_made_anew(run, suffix, damage, tmp_path):
    assert run() == ["42", "0"]
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert run() == ["42", "0"]
    assert run() == ["42", "1"]


def test_a_full_cache_costs_only_time(run):
    assert run(FULL) == ["42", "0"]
    assert run() == ["42", "0"]
