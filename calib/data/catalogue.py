"""The catalogue of datasets, and the functions that download and read them.

Each dataset has a card, `datasets/NAME.toml`, which gives its source and its known errors. Some
datasets are shipped with the package. Others are downloaded, and their cards pin each file by its
address and its SHA-256 hash.
"""

import hashlib
import os
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from calib._files import shipped
from calib.data.measurements import Measurements, Source, tabulate
from calib.errors import InputError
from calib.laws.snip import VISCOSITY
from calib.predict.sections import CrossSection, shape_factor

HOW_TO_FETCH = "run `calib datasets fetch`, or set CALIB_DATA_DIR to a folder that holds the files"

_LABELS = ("series", "material", "fluid")
_INCH, _FOOT = 0.0254, 0.3048  # m
_NIKURADSE_MISPRINT = 37  # The dataset's card lists this data row as a probable misprint.
# A row is flagged if the density that it implies differs from the median by more than this
# fraction. The cards of the two datasets state the same limits.
_STANTON_DENSITY_TOLERANCE = 0.05
_SENECAL_DENSITY_TOLERANCE = 0.1
# These are the cross-sections of the ducts. Huebscher's files do not give the sides, so the sides
# here are chosen to match his mean hydraulic diameter and, for the rectangle, his aspect ratio of
# 8.
_SECTIONS = {
    "huebscher-square": CrossSection.rectangle(7.88 * _INCH, 7.88 * _INCH),
    "huebscher-rectangular": CrossSection.rectangle(35.865 * _INCH, 4.483 * _INCH),
    "cornish": CrossSection.rectangle(11.78e-3, 4.04e-3),
}


@dataclass(frozen=True)
class PinnedFile:
    """A third party's data file, identified by its address and by the hash of its content.

    Attributes:
        url: The address from which the file is downloaded.
        sha256: The SHA-256 hash of the content, in hexadecimal.
        saved_as: The name of the local copy, or "" to use the last part of the address.
    """

    url: str
    sha256: str
    saved_as: str = ""

    @property
    def name(self) -> str:
        """The name of the local copy."""
        return self.saved_as or self.url.rsplit("/", 1)[1]

    def find(self) -> Path | None:
        """Return the path of the copy in CALIB_DATA_DIR or else in the cache, or None."""
        folders = [Path(named)] if (named := os.environ.get("CALIB_DATA_DIR")) else []
        paths = (folder.expanduser() / self.name for folder in [*folders, cache_folder()])
        return next((path for path in paths if path.is_file()), None)

    def matches(self, path: Path) -> bool:
        """Check a local file against the pinned hash.

        Args:
            path: The local file.

        Returns:
            Whether the file has the pinned content.
        """
        return hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256


@dataclass(frozen=True)
class Card:
    """The description of a dataset, as read from `datasets/NAME.toml`.

    Attributes:
        name: The name by which the dataset is loaded.
        title: A description in one line.
        kind: The kind of data, which is a key of `settings.KINDS`, such as "measured".
        rows: The number of rows.
        citation: The source of the data.
        units: The units and the conventions of the source's columns, in words.
        notes: Remarks on the data.
        errata: The known errors in the source, and how they are treated.
        table: The name of the data file, if it is shipped with the package.
        licence: The licence of the files, if the card states one.
        files: The files that must be downloaded.
    """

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
    def is_available(self) -> bool:
        """Whether every file to download has a local copy. The hashes are not checked."""
        return all(file.find() for file in self.files)

    def paths(self) -> list[Path]:
        """Locate the dataset's files, and verify the hash of each downloaded file.

        Returns:
            The paths, in the order of the card.

        Raises:
            InputError: If a file has not been downloaded, or differs from the pinned file.
        """
        if self.table:
            return [shipped("datasets") / self.table]
        paths = []
        for file in self.files:
            if (path := file.find()) is None:
                raise InputError(
                    f"The dataset {self.name} has not been downloaded: {HOW_TO_FETCH}."
                )
            if not file.matches(path):
                raise InputError(
                    f"{path} is not the file that the dataset {self.name} pins: its SHA-256 "
                    "differs. Remove it and run `calib datasets fetch`."
                )
            paths.append(path)
        return paths


def cache_folder() -> Path:
    """Return the folder for downloads: CALIB_CACHE_DIR if it is set, or else the user's cache."""
    import pooch  # It is slow to import, and reading a user's file does not need it.

    return Path(os.environ.get("CALIB_CACHE_DIR") or pooch.os_cache("pipecalib"))


def all_cards() -> dict[str, Card]:
    """Return every card by name, with the datasets that need no download first."""
    cards = []
    for path in shipped("datasets").glob("*.toml"):
        fields = tomllib.loads(path.read_text(encoding="utf-8"))
        files = [PinnedFile(**file) for file in fields.pop("files", [])]
        cards.append(Card(name=path.stem, files=files, **fields))
    return {card.name: card for card in sorted(cards, key=lambda c: (bool(c.files), c.name))}


def get_card(name: str) -> Card:
    """Look up a dataset's card.

    Args:
        name: The dataset's name.

    Returns:
        The card.

    Raises:
        InputError: If no dataset has that name.
    """
    cards = all_cards()
    if name not in cards:
        raise InputError(f"Unknown dataset {name!r}. The datasets are: {', '.join(cards)}.")
    return cards[name]


def fetch(card: Card) -> list[Path]:
    """Download a dataset's files into the cache, skipping any that has a verified local copy.

    Args:
        card: The dataset's card.

    Returns:
        The paths of the dataset's files.

    Raises:
        InputError: If a download fails, or a file does not have the pinned hash.
    """
    import pooch

    pooch.get_logger().setLevel("WARNING")
    for file in card.files:
        if (path := file.find()) and file.matches(path):
            continue
        try:
            pooch.retrieve(file.url, f"sha256:{file.sha256}", file.name, cache_folder())
        # Every error of `requests` is an OSError. Some are ValueErrors too, so this comes first.
        except OSError as error:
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


def _shevelev_quadratic(path: Path) -> pd.DataFrame:
    """Read Shevelev's friction factors in the quadratic zone, by bore and material."""
    raw = pd.read_csv(path)
    return tabulate(
        friction_factor=raw["lambda_quadratic_x100"] / 100,
        diameter=raw["diameter_mm"] / 1000,
        material=raw["material"],
    )


def _generated(path: Path) -> pd.DataFrame:
    """Read a generated file, whose columns have the names and units of `Measurements.table`."""
    return tabulate(**pd.read_csv(path, comment="#"))


def _sand_pipes(
    r_over_k: pd.Series, lg_reynolds: pd.Series, lg_friction: pd.Series
) -> pd.DataFrame:
    """Build the table of Nikuradse's sand-roughened pipes, with one series for each roughness.

    Args:
        r_over_k: The pipe's radius divided by the grain size k_r.
        lg_reynolds: The base-10 logarithm of Re.
        lg_friction: The base-10 logarithm of λ.

    Returns:
        A table for `Measurements`.
    """
    return tabulate(
        friction_factor=10**lg_friction,
        reynolds=10**lg_reynolds,
        relative_k_r=0.5 / r_over_k,
        series=r_over_k.map("{:g}".format),
    )


def _nikuradse_summary(path: Path) -> pd.DataFrame:
    """Read the averages of Nikuradse's points, each weighted by the number of points in it."""
    raw = pd.read_csv(path, comment="#")
    table = _sand_pipes(raw["r_over_k"], raw["mean_lg_reynolds"], raw["mean_lg_friction_factor"])
    return table.assign(weight=raw["count"])


def _nikuradse(path: Path) -> pd.DataFrame:
    """Read Nikuradse's points, whose column "target" is lg(100λ), and flag the misprint."""
    raw = pd.read_csv(path)
    table = _sand_pipes(raw["r_k"], raw["log_Re"], raw["target"] - 2)
    return table.assign(
        flag=np.where(table["row"] == _NIKURADSE_MISPRINT, "probably a misprint", "")
    )


def _oregon_smooth() -> pd.DataFrame:
    """Return the Oregon smooth-pipe data that the `fluids` package contains."""
    from fluids.friction import oregon_smooth_data

    return tabulate(friction_factor=oregon_smooth_data[1], reynolds=oregon_smooth_data[0])


def _superpipe_smooth(path: Path) -> pd.DataFrame:
    """Read Re and λ of the smooth Superpipe from a file with no header."""
    raw = pd.read_csv(path, header=None, encoding="utf-8-sig")
    return tabulate(friction_factor=raw[1], reynolds=raw[0])


def _superpipe_rough(path: Path, first: int, last: int) -> pd.DataFrame:
    """Read the data rows from `first` to `last` (from 1, inclusive) of the Superpipe workbook."""
    raw = pd.read_excel(path, engine="calamine").iloc[first - 1 : last]
    return tabulate(
        friction_factor=raw["f"],
        reynolds=raw["Re"],
        row=raw.index + 1,
        reason=np.where(raw.duplicated(["Re", "f"]), "a copy of the row before", ""),
    )


def _stanton_pannell(readings: Path, pipes: Path) -> pd.DataFrame:
    """Read Stanton and Pannell's readings in cgs units, joined to their table of pipes."""
    raw = pd.read_csv(readings, skipinitialspace=True, dtype={"Pipe": str})
    pipe = pd.read_csv(pipes, skipinitialspace=True, dtype={"Identifier": str})
    pipe = pipe.set_index("Identifier")
    # The coefficient is τ/ρV², so each row implies a density, which must be its fluid's.
    density = raw["Wall shear stress"] / raw["Friction coefficient"] / raw["Bulk velocity"] ** 2
    deviation = density / density.groupby(raw["Working fluid"]).transform("median") - 1
    diameter = raw["Pipe"].map(pipe["Diameter"]) / 100
    friction, speed = 8 * raw["Friction coefficient"], raw["Bulk velocity"] / 100
    return _with_viscosity(friction, raw["Reynolds number"], speed, diameter).assign(
        series=raw["Pipe"],
        material=raw["Pipe"].map(pipe["Material"]).str.lower(),
        fluid=raw["Working fluid"].str.lower(),
        flag=np.where(
            deviation.abs() > _STANTON_DENSITY_TOLERANCE,
            "the shear stress contradicts the coefficient",
            "",
        ),
    )


def _senecal(path: Path) -> pd.DataFrame:
    """Read Senecal's readings, converting from inches, feet and Fanning's friction factor."""
    raw = pd.read_csv(path, skipinitialspace=True)
    diameter, reynolds = raw["Diameter [in]"] * _INCH, raw["Reynolds number"]
    factor, speed = raw["Fanning friction factor"], raw["Average velocity [ft/s]"] * _FOOT
    # Each row's pressure drop implies a density, which is nearly the same in all.
    density = raw["Pressure drop [inH2O]"] / raw["Length [in]"] * diameter / factor / speed**2
    contradicted = ((density / density.median() - 1).abs() > _SENECAL_DENSITY_TOLERANCE) & (
        raw["Outlier"] == 0
    )
    return _with_viscosity(4 * factor, reynolds, speed, diameter).assign(
        series=raw["Run number"].astype(str),
        flag=np.where(contradicted, "the pressure drop contradicts the friction factor", ""),
        reason=np.select(
            [factor.isna(), raw["Outlier"] == 1],
            ["only the velocity was measured", "marked as an outlier in the source"],
            "",
        ),
    )


def _with_viscosity(
    friction: pd.Series, reynolds: pd.Series, speed: pd.Series, diameter: pd.Series | float
) -> pd.DataFrame:
    """Return a table with the kinematic viscosity V·D/Re that each row implies. Inputs are SI."""
    rows = tabulate(friction_factor=friction, reynolds=reynolds, diameter=diameter)
    return rows.assign(viscosity=speed * diameter / reynolds)


def _huebscher(path: Path) -> pd.DataFrame:
    """Read one of Huebscher's ducts, whose diameter is in inches and whose speed is in ft/min."""
    raw = pd.read_csv(path, skipinitialspace=True, index_col=False)
    speed, diameter = raw["Mean velocity"] * _FOOT / 60, raw["Hydraulic diameter"] * _INCH
    return _with_viscosity(raw["f"], raw["R_e"], speed, diameter)


def _cornish(path: Path) -> pd.DataFrame:
    """Read Cornish's duct. His factor is λ/8, and his Re is based on the hydraulic radius."""
    raw = pd.read_csv(path, skipinitialspace=True, index_col=False)
    speed, diameter = raw["Bulk velocity"] / 100, _SECTIONS["cornish"].hydraulic_diameter
    return _with_viscosity(8 * raw["Friction factor"], 4 * raw["Reynolds number"], speed, diameter)


_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    "shevelev-quadratic": _shevelev_quadratic,
    "shevelev-curves": lambda path: _generated(path).assign(viscosity=VISCOSITY),
    "nikuradse-summary": _nikuradse_summary,
    "oregon-smooth": _oregon_smooth,
    "tsagi-standin": _generated,
    "nikuradse": _nikuradse,
    "superpipe-smooth": _superpipe_smooth,
    "superpipe-honed": lambda path: _superpipe_rough(path, 407, 432),
    "superpipe-steel": lambda path: _superpipe_rough(path, 433, 449),
    "stanton-pannell": _stanton_pannell,
    "senecal": _senecal,
    "huebscher": _huebscher,
    "huebscher-square": _huebscher,
    "huebscher-rectangular": _huebscher,
    "cornish": _cornish,
}


def load_dataset(name: str) -> Measurements:
    """Read a dataset of the catalogue.

    Args:
        name: The dataset's name.

    Returns:
        The measurements. The hash in their source covers the dataset's files in the order of the
        card, or the table itself if the dataset has no file.

    Raises:
        InputError: If the name is unknown, or a file is missing or differs from the pinned file.
    """
    card = get_card(name)
    paths = card.paths()
    table = _READERS[name](*paths)
    content = b"".join(path.read_bytes() for path in paths)
    digest = hashlib.sha256(content or table.to_csv(lineterminator="\n").encode()).hexdigest()
    labels = table[[label for label in _LABELS if label in table]]
    if section := _SECTIONS.get(name):
        table["reynolds"] /= shape_factor(section)
    source = Source(name, card.kind, card.citation, digest)
    return Measurements(table, source, labels, section=section)
