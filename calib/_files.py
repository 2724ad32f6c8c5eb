"""Where the shipped files are, and how outputs are written."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from calib.errors import InputError

PathLike = str | os.PathLike[str]


def shipped(folder: str) -> Path:
    """`datasets` or `fits`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    packed = package / "_shipped"
    return (packed if packed.is_dir() else package.parent) / folder


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that is a folder, an input or another output."""
    sources = [Path(path) for path in inputs if Path(path).exists()]
    seen: set[Path] = set()
    for path in map(Path, outputs):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file name.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input and will not be overwritten; give another name.")
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs; give each its own name.")
        seen.add(path.resolve())


def write_files(files: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its place, then rename, so that a failure leaves none half done."""
    check_outputs(files)
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            target = path.resolve()
            target.parent.mkdir(parents=True, exist_ok=True)
            temporary = target.with_name(f".{os.urandom(8).hex()}.part")
            with temporary.open("xb") as stream:
                staged[target] = temporary
                stream.write(content.encode() if isinstance(content, str) else content)
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)
