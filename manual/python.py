"""docs/python.md, from the docstrings of the public names and of the values that their members hold."""

import inspect

from docstring_parser import DocstringStyle, parse

import sinocal
from manual.markdown import heading, paragraphs, table
from sinocal.model import Attempt, Detector, Instrument, Markers, RangeCondition, Reading, Rig

FUNCTIONS = ("calibrate", "read", "detect", "solve", "load", "align", "reconstruct", "export", "simulate")
CLASSES = ("Calibration", "Scan", "Centres", "Simulation")
ERRORS = ("SinocalError", "InputError", "CalibrationError", "SinocalWarning")
# Users meet these as members, and never import them.
PARTS = (Detector, Markers, Attempt, RangeCondition, Instrument, Reading, Rig)

_INTRODUCTION = """\
`import sinocal` offers the names on this page, and `sinocal.__version__`. The modules behind them are not public.
Options are keyword-only, and named like the command's flags. [Conventions](conventions.md) defines the coordinates.

```python
import sinocal

calibration = sinocal.calibrate("sinogram.tif", angles="0:179.5")  # or an array
print(calibration)  # a summary, and any warnings
ok = calibration.ok
angles, shifts = calibration.angle_deg[ok], calibration.shift_px[ok]
aligned = sinocal.align("sinogram.tif", calibration, erase_markers=True)[ok]
calibration.save("calibration.json")
```"""


def page():
    functions, classes, errors = ([getattr(sinocal, name) for name in names] for names in (FUNCTIONS, CLASSES, ERRORS))
    parts = [heading("Python", "the docstrings"), _INTRODUCTION, "## Functions"]
    for function in functions:
        parts += [f"### {function.__name__}", *_function(function, f"sinocal.{function.__name__}")]
    parts += ["## Classes", *(text for kind in classes for text in _class(kind))]
    parts += ["## What their members hold", *(text for kind in PARTS for text in _class(kind))]
    parts += ["## Errors and warnings", *(text for kind in errors for text in _class(kind))]
    return "\n\n".join(parts) + "\n"


def docstring(thing):
    """A class does not inherit one."""
    return parse(inspect.cleandoc(thing.__doc__ or ""), DocstringStyle.NUMPYDOC)


def methods(kind):
    """The public ones, without those of Python's own classes."""
    found = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    return {name: f for name, f in found.items() if inspect.isfunction(f) or inspect.ismethod(f)}


def _class(kind):
    parts = [f"### {kind.__name__}", *_described(docstring(kind), "Member")]
    for name, method in methods(kind).items():
        parts += [f"#### {kind.__name__}.{name}", *_function(method, f"{kind.__name__}.{name}")]
    return parts


def _function(function, name):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self"]
    text = docstring(function)
    parts = [paragraphs(f"`{name}{inspect.Signature(plain)}`").replace("\n*", " *"), *_described(text, "Argument")]
    parts += [paragraphs(f"**Returns** {each.type_name}. {each.description}") for each in text.many_returns]
    return parts + [paragraphs(f"**Raises** `{each.type_name}`. {each.description}") for each in text.raises]


def _described(text, title):
    rows = [
        (", ".join(f"`{name}`" for name in entry.arg_name.split(", ")), entry.type_name or "", entry.description)
        for entry in text.params
    ]
    parts = [paragraphs(text.description)]
    return parts + [table((title, "Type, shape and unit", "Meaning"), rows)] * bool(rows)
