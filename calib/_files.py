"""Find the files that ship with the package, and check and write output files."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from calib.errors import InputError

PathLike = str | os.PathLike[str]


def shipped(folder: str) -> Path:
    """Return the path of a folder that ships with the package.

    The folder is inside the package in a wheel, and beside the package in a checkout.

    Args:
        folder: "datasets", "fits" or "examples".

    Returns:
        The folder's absolute path.
    """
    package = Path(__file__).resolve().parent
    packed = package / "_shipped"
    return (packed if packed.is_dir() else package.parent) / folder


def split_group(source: PathLike) -> tuple[Path, str]:
    """Split a name such as "net.json#iron" into a file and a group.

    A name is split only if it is not itself a file and its part before a "#" is a file.

    Args:
        source: A path, which may end in `#GROUP`.

    Returns:
        The file's path and the group's name. The name is empty if the path names no group.
    """
    name = os.fspath(source)
    for position in reversed([i for i, character in enumerate(name) if character == "#"]):
        if not Path(name).is_file() and Path(name[:position]).is_file():
            return Path(name[:position]), name[position + 1 :]
    return Path(name), ""


def check_ending(flag: str, path: Path | None, *endings: str) -> str:
    """Return the ending of an output's name, which selects the output's format.

    Args:
        flag: The words with which an error's message starts, usually the option's flag.
        path: The output's path, or None if no output was asked for.
        *endings: The allowed endings, such as ".json". ".htm" counts as ".html".

    Returns:
        The path's ending if it is allowed. Otherwise it is the first allowed ending, which serves
        for None, for a stream, and for a name without an ending if there is only one format.

    Raises:
        InputError: If a file's name has another ending, or has none when there are several formats.
    """
    if path and (ending := re.sub("htm$", "html", path.suffix.lower())) in endings:
        return ending
    if path and not _is_stream(path) and (path.suffix or len(endings) > 1):
        raise InputError(f"{flag} {path}: the name must end in {' or '.join(endings)}.")
    return endings[0]


def write_file(path: PathLike, content: str | bytes, ending: str) -> None:
    """Write one file, whole or not at all.

    Args:
        path: Where to write.
        content: The file's bytes, or text to write as UTF-8.
        ending: The ending of the content's format, such as ".json".

    Raises:
        InputError: If the name has another ending, or the file cannot be written.
    """
    check_ending("Cannot write", Path(path), ending)
    write_files({Path(path): content})


def check_outputs(outputs: Iterable[PathLike], inputs: Iterable[PathLike] = ()) -> None:
    """Refuse an output that is a folder, an input or another output.

    Args:
        outputs: The paths that will be written.
        inputs: The paths that are read. Each may end in `#GROUP`.

    Raises:
        InputError: If an output is a folder, would overwrite an input, or is named twice.
    """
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
    """Return a file's name as text that can be encoded as UTF-8.

    Args:
        name: The name as Python read it from the system, or any text that contains such a name.

    Returns:
        The text, with U+FFFD in place of the bytes that were not UTF-8.
    """
    return name.encode(errors="surrogateescape").decode(errors="replace")


def write_files(files: Mapping[Path, str | bytes]) -> None:
    """Write several files so that a failure leaves none of them half written.

    Each file is first written under a temporary name in its folder, and all are renamed at the end.
    Missing folders are created. A file that is replaced keeps its permissions. A pipe or a device
    is written to directly, and is not replaced.

    Args:
        files: The content for each path. Text is written as UTF-8.

    Raises:
        InputError: If a path is a folder, is named twice, or cannot be written.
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
    """Return whether a path is a pipe, a device or anything else that is not a regular file.

    /dev/stdout and the other descriptors count as streams even if the shell sent them to a file.

    Args:
        path: An output's path, which need not exist.

    Returns:
        True if the path must be written to directly.
    """
    is_descriptor = path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/"))
    return is_descriptor or (path.exists() and not path.is_file())
