"""Where the shipped files are, and how outputs are written."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from calib.errors import InputError

PathLike = str | os.PathLike[str]
# The name of the thread that shows a command's progress. It opens no file, so the working folder
# may change while it runs.
PROGRESS_THREAD = "calib-progress"


def shipped(folder: str) -> Path:
    """`datasets` or `fits`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    packed = package / "_shipped"
    return (packed if packed.is_dir() else package.parent) / folder


def split_group(source: PathLike) -> tuple[Path, str]:
    """Return the file and the group that "net.json#iron" names. Any other path has no group."""
    name = os.fspath(source)
    for place in reversed([i for i, mark in enumerate(name) if mark == "#"]):
        if not Path(name).is_file() and Path(name[:place]).is_file():
            return Path(name[:place]), name[place + 1 :]
    return Path(name), ""


def check_ending(flag: str, path: Path | None, *endings: str) -> str:
    """The ending of an output's name, which says its format. A stream takes the first.

    So does a name without an ending, where there is only one format.
    """
    if path and (ending := re.sub("htm$", "html", path.suffix.lower())) in endings:
        return ending
    if path and not _is_stream(path) and (path.suffix or len(endings) > 1):
        raise InputError(f"{flag} {path}: the name must end in {' or '.join(endings)}.")
    return endings[0]


def write_file(path: PathLike, content: str | bytes, ending: str) -> None:
    """Write one file, whole or not at all, unless its name says another format than `ending`."""
    check_ending("Cannot write", Path(path), ending)
    write_files({Path(path): content})


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that is a folder, an input or another output."""
    sources = [path for path, _ in map(split_group, inputs) if path.exists()]
    seen: set[Path] = set()
    for path in map(Path, outputs):
        if path.is_dir():
            raise InputError(f"{path} is a folder; give a file name.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input and will not be overwritten; give another name.")
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two outputs; give each its own name.")
        seen.add(path.resolve())


def readable(name: str) -> str:
    """A file's name as text. Bytes of it that are not UTF-8 become U+FFFD."""
    return name.encode(errors="surrogateescape").decode(errors="replace")


def write_files(files: Mapping[Path, str | bytes]) -> None:
    """Write every file beside its place, then rename, so that a failure leaves none half done.

    A file that is replaced keeps its permissions. A pipe or a device is written to, and stays.
    """
    check_outputs(files)
    contents = {p: readable(c).encode() if isinstance(c, str) else c for p, c in files.items()}
    streams = [path for path in files if _is_stream(path)]
    staged: dict[Path, Path] = {}
    try:
        for path in (path for path in files if path not in streams):
            target = path.resolve()
            target.parent.mkdir(parents=True, exist_ok=True)
            temporary = target.with_name(f".{os.urandom(8).hex()}.part")
            with temporary.open("xb") as stream:
                staged[target] = temporary
                if target.exists():
                    temporary.chmod(target.stat().st_mode)
                stream.write(contents[path])
        for path in streams:
            with path.open("ab") as stream:
                stream.write(contents[path])
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    """/dev/stdout is one even where the shell has sent it to a file."""
    is_descriptor = path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return is_descriptor or (path.exists() and not path.is_file())
