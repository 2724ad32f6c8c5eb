"""The datasets' cards, and the files that they pin."""

import hashlib
import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from calib._files import shipped
from calib.errors import InputError

HOW_TO_FETCH = "run `calib datasets fetch`, or set CALIB_DATA_DIR to a folder that holds the files"


@dataclass(frozen=True)
class PinnedFile:
    """Someone else's file, pinned by address and content. `saved_as` is its local name."""

    url: str
    sha256: str
    saved_as: str = ""

    @property
    def name(self) -> str:
        return self.saved_as or self.url.rsplit("/", 1)[1]

    def find(self) -> Path | None:
        """The local copy: in CALIB_DATA_DIR, or else in the cache."""
        folders = [Path(named)] if (named := os.environ.get("CALIB_DATA_DIR")) else []
        paths = (folder.expanduser() / self.name for folder in [*folders, cache_folder()])
        return next((path for path in paths if path.is_file()), None)

    def matches(self, path: Path) -> bool:
        return hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


@dataclass(frozen=True)
class Card:
    """What is known of a dataset: `datasets/NAME.toml`."""

    name: str
    title: str
    kind: str
    rows: int
    citation: str
    units: str
    notes: Sequence[str]
    errata: Sequence[str]
    table: str | None = None
    licence: str | None = None
    files: Sequence[PinnedFile] = ()

    @property
    def at_hand(self) -> bool:
        return all(file.find() for file in self.files)

    def paths(self) -> list[Path]:
        """The dataset's files. A downloaded one must be the very file that the card pins."""
        if self.table:
            return [shipped("datasets") / self.table]
        paths = []
        for file in self.files:
            if (path := file.find()) is None:
                raise InputError(f"The dataset {self.name} is not at hand: {HOW_TO_FETCH}.")
            if not file.matches(path):
                raise InputError(
                    f"{path} is not the file that the dataset {self.name} pins: its SHA-256 "
                    "differs. Remove it and run `calib datasets fetch`."
                )
            paths.append(path)
        return paths


def cache_folder() -> Path:
    """Where downloads go: CALIB_CACHE_DIR, or the user's cache."""
    import pooch  # slow to import, and a user's own file does not need it

    return Path(os.environ.get("CALIB_CACHE_DIR") or pooch.os_cache("pipecalib"))


def all_cards() -> dict[str, Card]:
    """Every card, the shipped datasets first."""
    cards = []
    for path in shipped("datasets").glob("*.toml"):
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        files = [PinnedFile(**file) for file in fields.pop("files", [])]
        cards.append(Card(name=path.stem, files=files, **fields))
    return {card.name: card for card in sorted(cards, key=lambda c: (bool(c.files), c.name))}


def get_card(name: str) -> Card:
    cards = all_cards()
    if name not in cards:
        raise InputError(f"Unknown dataset {name!r}. The datasets are: {', '.join(cards)}.")
    return cards[name]


def fetch(card: Card) -> list[Path]:
    """Download the card's files into the cache, unless good copies are at hand."""
    import pooch

    pooch.get_logger().setLevel("WARNING")
    for file in card.files:
        if (path := file.find()) and file.matches(path):
            continue
        try:
            pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, cache_folder())
        except OSError as error:  # as all of requests' are, even those that are ValueErrors too
            raise InputError(
                f"Cannot download {file.url} into {cache_folder()} ({error}). "
                "You can get the file another way and set CALIB_DATA_DIR to its folder."
            ) from error
        except ValueError as error:
            raise InputError(
                f"{file.url} is not the file that the dataset {card.name} pins: its SHA-256 "
                "differs. Nothing was kept."
            ) from error
    return card.paths()
