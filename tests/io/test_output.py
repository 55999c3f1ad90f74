"""Nothing is lost: sinocal replaces only what it wrote for the same scan, and a result is whole or absent."""

import errno
from pathlib import Path

import numpy as np
import pytest
import tifffile

import sinocal
from sinocal.io.output import staged
from sinocal.io.tables.csv_text import csv_text

NAMES = ("a.json", "b.csv")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def write(folder, scan, files, error=None):
    with staged(folder, NAMES) as output:
        output.begin(scan)
        for name, text in files.items():
            with output.path(name) as path:
                path.write_text(text)
                if error:
                    raise error


@pytest.fixture
def earlier(tmp_path):
    write(tmp_path, "monday", dict.fromkeys(NAMES, "earlier"))
    return tmp_path


@pytest.fixture
def result(cross, tmp_path):
    """A folder with a calibration, beside its scan.tif."""
    tifffile.imwrite(tmp_path / "scan.tif", cross.scan)
    sinocal.calibrate(tmp_path / "scan.tif", out=tmp_path / "result", no_report=True)
    return tmp_path / "result"


def test_an_interrupt_leaves_the_earlier_result(earlier):
    with pytest.raises(KeyboardInterrupt):
        write(earlier, "monday", {"a.json": "half"}, KeyboardInterrupt())
    assert contents(earlier) == {"a.json": b"earlier", "b.csv": b"earlier"}
    assert not any(path.is_dir() for path in earlier.iterdir())


def test_a_full_disk_keeps_the_earlier_result_under_another_name(earlier):
    with pytest.raises(sinocal.InputError, match="No space left"):
        write(earlier, "monday", {"a.json": "half"}, OSError(errno.ENOSPC, "No space left on device"))
    assert contents(earlier) == {"a.previous.json": b"earlier", "b.previous.csv": b"earlier"}


def test_the_same_scan_replaces_its_whole_result(earlier):
    write(earlier, "monday", {"a.json": "new"})
    assert contents(earlier) == {"a.json": b"new"}


def test_the_results_of_other_scans_are_kept(earlier):
    write(earlier, "tuesday", {"a.json": "second"})
    write(earlier, "wednesday", {"a.json": "third"})
    kept = {"a.previous.json": b"earlier", "b.previous.csv": b"earlier", "a.previous-2.json": b"second"}
    assert contents(earlier) == {"a.json": b"third", **kept}


def test_a_file_that_the_user_changed_stops_the_run(earlier):
    (earlier / "b.csv").write_text("mine")
    with pytest.raises(sinocal.InputError, match=r"b\.csv has changed"):
        write(earlier, "monday", {"a.json": "new"})
    assert contents(earlier) == {"a.json": b"earlier", "b.csv": b"mine"}


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("align ../scan.tif --calibration ../result", "angles.txt"),
        ("reconstruct ../scan.tif --calibration ../result", "slice.tif"),
        ("export ../result --to astra", "vectors.txt"),
        ("simulate free", "scan.tif"),
        ("simulate fere", "scan.tif"),
        ("simulate free", "rig.toml"),
        ("calibrate ../scan.tif", "calibration.json"),
        ("calibrate ../scan.tif", "report.html"),
        ("calibrate nothing.tif", "views.csv"),
        ("detect ../scan.tif", "centres.csv"),
        ("solve ../result/centres.csv --detector 520", "views.csv"),
        ("batch ../scan.tif", "summary.csv"),
        ("reproduce", "tables.md"),
    ],
)
def test_a_file_of_the_users_is_named_and_left_alone(arguments, name, result, command, monkeypatch):
    (folder := result.with_name("mine")).mkdir()
    monkeypatch.chdir(folder)
    Path(name).write_text("mine")
    status, _, errors = command(*arguments.split(), "--out", ".")
    assert status == 2
    assert name in errors
    assert contents(folder) == {name: b"mine"}


def test_saving_replaces_only_a_calibration(cross_result, tmp_path):
    (tmp_path / "notes.json").write_text("{}")
    with pytest.raises(sinocal.InputError, match=r"notes\.json is there already"):
        cross_result.save(tmp_path / "notes.json")
    for _ in range(2):
        cross_result.save(tmp_path / "mine.json")
    assert sorted(contents(tmp_path)) == ["mine.json", "notes.json"]


def test_running_again_leaves_no_copies(result):
    before = sorted(contents(result))
    sinocal.calibrate(result.with_name("scan.tif"), out=result, no_report=True, rig="free")
    assert sorted(contents(result)) == before
    assert sinocal.load(result).layout == "free"


def test_another_scans_calibration_is_kept(result, cross):
    before = contents(result)
    sinocal.calibrate(cross.scan[:, ::-1], out=result, no_report=True)
    assert {name: contents(result)[name.replace(".", ".previous.")] for name in before} == before


def test_edited_centres_are_kept(result):
    edited = "".join((result / "centres.csv").read_text().splitlines(keepends=True)[:-3])
    (result / "centres.csv").write_text(edited)
    sinocal.solve(result / "centres.csv", detector=520, out=result, no_report=True)
    assert (result / "centres.csv").read_text() == edited
    sinocal.calibrate(result.with_name("scan.tif"), out=result, no_report=True)
    assert [path.read_text() for path in result.glob("centres.previous*.csv")] == [edited]


def test_a_start_in_the_same_folder_is_kept(result):
    before = contents(result)
    sinocal.calibrate(result.with_name("scan.tif"), start=result, out=result, no_report=True)
    assert contents(result)["calibration.previous.json"] == before["calibration.json"]


def test_a_result_without_its_record_is_kept(result):
    (result / ".written-by-sinocal.json").unlink()
    before = contents(result)
    sinocal.calibrate(result.with_name("scan.tif"), out=result, no_report=True)
    assert contents(result)["calibration.previous.json"] == before["calibration.json"]


def test_in_a_result_without_its_record_a_file_of_the_users_is_still_left_alone(result):
    (result / ".written-by-sinocal.json").unlink()
    (result / "report.html").write_text("mine")
    before = contents(result)
    with pytest.raises(sinocal.InputError, match=r"report\.html"):
        sinocal.calibrate(result.with_name("scan.tif"), out=result, no_report=True)
    assert contents(result) == before


def test_a_result_without_its_record_can_be_solved_and_calibrated_again(result):
    (result / ".written-by-sinocal.json").unlink()
    sinocal.solve(result / "centres.csv", detector=520, out=result, no_report=True)
    sinocal.calibrate(result.with_name("scan.tif"), out=result, no_report=True)
    assert sinocal.load(result).ok.all()


@pytest.mark.parametrize("content", [None, b"", b"II*\0 not really"])
def test_an_input_that_cannot_be_read_leaves_the_result_alone(content, result):
    before, path = contents(result), result.with_name("bad.tif")
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(sinocal.InputError, match=r"bad\.tif"):
        sinocal.calibrate(path, out=result)
    assert contents(result) == before


def test_a_refusal_keeps_the_earlier_calibration_under_another_name(result):
    before = contents(result)
    with pytest.raises(sinocal.CalibrationError):
        sinocal.calibrate(np.ones((40, 90)), out=result, no_report=True)
    assert contents(result) == {name.replace(".", ".previous."): content for name, content in before.items()}


def test_a_locked_table_loses_neither_calibration(result, monkeypatch):
    """Windows lets no one move or replace a file that a spreadsheet has open."""

    def unless_locked(move):
        def moved(source, target):
            if result / "views.csv" in (source, target):
                raise PermissionError(errno.EACCES, "The file is in use", str(result / "views.csv"))
            return move(source, target)

        return moved

    for name in ("rename", "replace"):
        monkeypatch.setattr(Path, name, unless_locked(getattr(Path, name)))
    with pytest.raises(sinocal.InputError, match=r"views\.csv.*Close any program.*calibration\.new\.json"):
        sinocal.calibrate(result.with_name("scan.tif"), rig="free", out=result, no_report=True)
    assert sinocal.load(result / "calibration.previous.json").layout == "cross"
    assert sinocal.load(result / "calibration.new.json").layout == "free"


def test_a_failure_in_drawing_costs_only_the_pictures(cross, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr("sinocal.report.page.report", fail)
    with pytest.warns(sinocal.SinocalWarning, match="pictures could not be made"):
        sinocal.calibrate(cross.scan, out=tmp_path)
    assert sorted(contents(tmp_path)) == ["calibration.json", "centres.csv", "views.csv"]
    assert sinocal.load(tmp_path).ok.all()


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
