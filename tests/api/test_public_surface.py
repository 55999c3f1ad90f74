"""What each release offered. A later one may add to these lists, and may take nothing from them."""

import inspect
import re

import pytest

import sinocal

NEEDED = inspect.Parameter.empty
READING = {"flat": None, "dark": None, "values": "auto", "transpose": False, "dataset": None}
TRACKING = {"rig": "auto", "pixel_size": None, "angles": None}
SOLVING = TRACKING | {"fix_angles": False, "method": "refined", "fit": ()}
SOLVING |= {"steady": False, "beam": "auto", "source_to_detector": None, "source_to_axis": None}
SOLVING |= {"axis_tilt": None}
SEARCHING = {"radius": None}
REPORTING = {"out": None, "no_report": False}

# Each verb's positional arguments, and its keywords with their defaults.
VERBS = {
    "align": ("source calibration", READING | {"erase_markers": False, "mirror": False, "out": None}),
    "calibrate": ("source", READING | SOLVING | SEARCHING | REPORTING),
    "detect": ("source", READING | TRACKING | SEARCHING | REPORTING),
    "export": ("calibration", {"to": NEEDED, "mirror": False, "out": None}),
    "load": ("path", {}),
    "read": ("source", READING),
    "reconstruct": ("source calibration", READING | REPORTING | {"erase_markers": False, "mirror": False, "row": None}),
    "simulate": ("phantom", {"seed": 0, "out": None}),
    "solve": ("centres", SOLVING | REPORTING | {"detector": NEEDED}),
}
COMMANDS = {verb: VERBS[verb][1] for verb in ("calibrate", "detect", "export", "simulate", "solve")} | {
    "align": [*VERBS["align"][1], "calibration"],
    "reconstruct": [*VERBS["reconstruct"][1], "calibration"],
    "batch": [*VERBS["calibrate"][1], "workers", "scheduler"],
    "demo": REPORTING,
    "info": ["json", "transpose", "dataset"],
    "reproduce": ["out", "seed"],
}
MEMBERS = {
    "Calibration": """angle_deg angle_std_deg axis_pitch_deg axis_pitch_std_deg axis_tilt_deg axis_tilt_std_deg
        bar_tilt_deg blur_px centres detector distance geometry layout magnification markers method nominal_angle_deg
        notes ok plot project range_conditions ray_slant residual_px rotation_centre_px rotation_centre_std_px
        rotation_deg save shift_px shift_std_px sinogram_rows source source_std status unit vertical_shift_px
        vertical_shift_std_px views warnings
        aligned detector_slant_deg detector_slant_std_deg pitch_deg principal_column_px principal_column_std_px
        principal_row_px principal_row_std_px source_side source_to_axis source_to_detector source_to_detector_std
        view_principal_column_px view_principal_row_px view_source_to_detector
        attempts mirrored""",
    "Centres": "column group marker notes radius_px row select std_px view views",
    "Scan": "angles_deg columns exposure line name notes of rows shape sinogram stored view views warnings",
    "Simulation": "rig scan truth",
    "markers": "position radius height group",
    "detector": "columns rows pixel_size middle_column middle_row",
    "attempt": "hypothesis outcome score",
    "range condition": "order before after",
    "parallel rig": "layout pixel_size unit",
    "fan rig": "bars distance first_source pixel_size unit",
}


def test_the_names():
    errors = {"CalibrationError", "InputError", "SinocalError", "SinocalWarning"}
    assert {*VERBS, *errors, "Calibration", "Centres", "Scan", "Simulation"} <= set(sinocal.__all__)
    assert all(getattr(sinocal, name) for name in sinocal.__all__)
    assert (sinocal.InputError.exit_status, sinocal.CalibrationError.exit_status) == (2, 3)
    assert issubclass(sinocal.InputError, ValueError)
    assert {*sinocal.SinocalError.__subclasses__()} >= {sinocal.InputError, sinocal.CalibrationError}


@pytest.mark.parametrize("verb", VERBS)
def test_the_arguments(verb):
    positional, keywords = VERBS[verb]
    parameters = inspect.signature(getattr(sinocal, verb)).parameters
    assert [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD] == positional.split()
    assert {name: parameters[name].default for name in keywords} == keywords
    assert all(
        p.default is not NEEDED for name, p in parameters.items() if name not in {*keywords, *positional.split()}
    )


def test_the_members(cross, cross_result, fan):
    values = {
        "Calibration": cross_result,
        "Centres": cross_result.centres,
        "Scan": sinocal.read(cross.scan),
        "Simulation": cross,
        "markers": cross_result.markers,
        "detector": cross_result.detector,
        "attempt": cross_result.attempts[0],
        "range condition": cross_result.range_conditions[0],
        "parallel rig": cross.rig,
        "fan rig": fan.rig,
    }
    for name, members in MEMBERS.items():
        assert set(members.split()) <= set(dir(values[name])), name
        assert isinstance(values[name], getattr(sinocal, name, object))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_flags(command, name):
    offered = re.findall(r"(?m)^  (?:-h, )?--([a-z-]+)", command(name, "--help")[1])
    assert {flag.replace("_", "-") for flag in COMMANDS[name]} <= set(offered)


@pytest.mark.parametrize("verb", VERBS)
def test_a_signature_can_be_read(verb):
    parameters = inspect.signature(getattr(sinocal, verb)).parameters.values()
    assert max(len(str(parameter)) for parameter in parameters) < 50
