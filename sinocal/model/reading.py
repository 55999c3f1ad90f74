"""How a scan was read."""

from dataclasses import dataclass
from typing import Any

# What stands for flats or darks that have no path: those in the scan's own files, and an array that was not saved.
OWN, IN_MEMORY = "<own>", "<array>"
# What users give for no flats or darks at all.
NO_FRAMES = "none"


@dataclass(frozen=True, eq=False)
class Reading:
    """A scan's or a calibration's `reading`: the options that `align` and `reconstruct` use again.

    Attributes
    ----------
    transpose : bool
        As for `read`.
    values, dataset : str
        As for `read`.
    flat, dark : str or array
        An absolute path, the array that was given, or "none". They are "<own>" if the scan's own were used, "<array>"
        if an array was lost in saving, and None if there were none.
    mask : str or array
        Likewise.
    exclude : tuple of int
        The views that were left out.
    stored_as : str
        The type and shape of the stored values.
    levels : tuple of float
        The median of those values, and a high one.
    digest, flat_digest, dark_digest, mask_digest : str
        Of some of the values, and of the flats, darks and mask that were given. They tell these images from others.
    """

    transpose: bool = False
    values: str = "auto"
    dataset: str | None = None
    flat: Any = None
    dark: Any = None
    mask: Any = None
    exclude: Any = ()
    stored_as: str = ""
    levels: tuple[float, ...] = ()
    digest: str = ""
    flat_digest: str = ""
    dark_digest: str = ""
    mask_digest: str = ""
