"""Which files an input names."""

import glob
from pathlib import Path

from sinocal.support.errors import InputError


def matching_paths(text: str) -> list[Path]:
    """The entries of a folder, the matches of a glob, or the file itself."""
    try:
        path = Path(text).expanduser()
        if path.is_dir():
            return sorted(path.iterdir())
        if path.exists():
            return [path]
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot read {text}: {getattr(error, 'strerror', error)}. Check the path.") from error
    return sorted(map(Path, glob.glob(str(path))))
