"""Find a fit by its path or its shipped name."""

import os
from pathlib import Path

from calib._files import PathLike, shipped
from calib.errors import InputError
from calib.predict.document import parse
from calib.predict.fit import Fit


def shipped_fits() -> list[str]:
    """The names of the fits that come with the package, such as `tepaks-1958/used-steel`."""
    folder = shipped("fits")
    return sorted(p.relative_to(folder).with_suffix("").as_posix() for p in folder.rglob("*.json"))


def load(source: PathLike) -> Fit:
    """Read a fit file, or else the shipped fit of that name."""
    name, path = os.fspath(source), Path(source)
    if not path.is_file():
        names = shipped_fits()
        if name not in names:
            from difflib import get_close_matches

            near = get_close_matches(name, names, 3) or [n for n in names if name in n][:3]
            hint = f"Did you mean {' or '.join(near)}?" if near else "`calib fits` lists them."
            raise InputError(f"{name} is neither a file nor a shipped fit. {hint}")
        path = shipped("fits") / f"{name}.json"
    try:
        return Fit(parse(path.read_bytes()))
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
