"""Nothing is lost: no input is overwritten, and a result is whole or absent."""

import errno

import pytest
import tifffile

import sinocal
from sinocal.io.output import csv_text, staged


@pytest.fixture
def earlier(tmp_path):
    for name in ("a.json", "b.csv"):
        (tmp_path / name).write_text("earlier")
    return tmp_path


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def fail_while_writing(folder, error):
    with staged(folder, ("a.json", "b.csv")) as scratch:
        (scratch / "a.json").write_text("half")
        raise error


def test_an_interrupt_leaves_the_earlier_result(earlier):
    with pytest.raises(KeyboardInterrupt):
        fail_while_writing(earlier, KeyboardInterrupt())
    assert contents(earlier) == {"a.json": "earlier", "b.csv": "earlier"}


def test_a_full_disk_keeps_the_earlier_result_under_another_name(earlier):
    with pytest.raises(sinocal.InputError, match="No space left"):
        fail_while_writing(earlier, OSError(errno.ENOSPC, "No space left on device"))
    assert contents(earlier) == {"a.previous.json": "earlier", "b.previous.csv": "earlier"}
    (earlier / "a.json").write_text("second")
    with pytest.raises(sinocal.CalibrationError):
        fail_while_writing(earlier, sinocal.CalibrationError())
    assert contents(earlier) == {
        "a.previous.json": "earlier",
        "b.previous.csv": "earlier",
        "a.previous-2.json": "second",
    }


def test_a_file_that_this_run_did_not_write_cannot_pass_for_its_own(earlier):
    with staged(earlier, ("a.json", "b.csv")) as scratch:
        (scratch / "a.json").write_text("new")
    assert contents(earlier) == {"a.json": "new", "b.previous.csv": "earlier"}


@pytest.mark.parametrize("through_a_link", [False, True])
def test_no_output_overwrites_an_input(through_a_link, cross, cross_result, tmp_path):
    tifffile.imwrite(path := tmp_path / "aligned.tif", cross.scan)
    before = path.read_bytes()
    (tmp_path / "link.tif").symlink_to(path)
    with pytest.raises(sinocal.InputError, match="would overwrite the input"):
        sinocal.align(tmp_path / "link.tif" if through_a_link else path, cross_result, out=tmp_path)
    assert path.read_bytes() == before


def test_no_output_joins_the_frames(tmp_path):
    for source in (tmp_path, tmp_path / "*.png"):
        with pytest.raises(sinocal.InputError, match="among the frames"):
            sinocal.calibrate(source, out=tmp_path)


def test_names_stay_text_in_a_spreadsheet():
    assert csv_text({"name": ["=1+1", 'a,"b"'], "x": [-1.5, float("nan")]}) == 'name,x\n\'=1+1,-1.5\n"a,""b""",\n'
