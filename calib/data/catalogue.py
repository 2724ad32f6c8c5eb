"""The datasets: their cards, the files that those pin, and a function that reads each."""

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
_INCH, _FOOT = 0.0254, 0.3048
# Huebscher's file gives no sides. These have his ratio of 8 and his mean hydraulic diameter.
_SECTIONS = {
    "huebscher-square": CrossSection.rectangle(7.88 * _INCH, 7.88 * _INCH),
    "huebscher-rectangular": CrossSection.rectangle(35.865 * _INCH, 4.483 * _INCH),
    "cornish": CrossSection.rectangle(11.78e-3, 4.04e-3),
}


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


def _shevelev_quadratic(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path)
    return tabulate(
        friction_factor=raw["lambda_quadratic_x100"] / 100,
        diameter=raw["diameter_mm"] / 1000,
        material=raw["material"],
    )


def _generated(path: Path) -> pd.DataFrame:
    return tabulate(**pd.read_csv(path, comment="#"))


def _sand_pipes(
    r_over_k: pd.Series, lg_reynolds: pd.Series, lg_friction: pd.Series
) -> pd.DataFrame:
    return tabulate(
        friction_factor=10**lg_friction,
        reynolds=10**lg_reynolds,
        relative_k_r=0.5 / r_over_k,
        series=r_over_k.map("{:g}".format),
    )


def _nikuradse_summary(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, comment="#")
    table = _sand_pipes(raw["r_over_k"], raw["mean_lg_reynolds"], raw["mean_lg_friction_factor"])
    return table.assign(weight=raw["count"])


def _nikuradse(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path)
    table = _sand_pipes(raw["r_k"], raw["log_Re"], raw["target"] - 2)
    return table.assign(flag=np.where(table["row"] == 37, "probably a misprint", ""))


def _oregon_smooth() -> pd.DataFrame:
    from fluids.friction import oregon_smooth_data

    return tabulate(friction_factor=oregon_smooth_data[1], reynolds=oregon_smooth_data[0])


def _superpipe_smooth(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, header=None, encoding="utf-8-sig")
    return tabulate(friction_factor=raw[1], reynolds=raw[0])


def _superpipe_rough(path: Path, first: int, last: int) -> pd.DataFrame:
    raw = pd.read_excel(path, engine="calamine").iloc[first - 1 : last]
    return tabulate(
        friction_factor=raw["f"],
        reynolds=raw["Re"],
        row=raw.index + 1,
        reason=np.where(raw.duplicated(["Re", "f"]), "a copy of the row before", ""),
    )


def _stanton_pannell(readings: Path, pipes: Path) -> pd.DataFrame:
    raw = pd.read_csv(readings, skipinitialspace=True, dtype={"Pipe": str})
    pipe = pd.read_csv(pipes, skipinitialspace=True, dtype={"Identifier": str})
    pipe = pipe.set_index("Identifier")
    # The coefficient is τ/ρV², so each row implies a density, which must be its fluid's.
    density = raw["Wall shear stress"] / raw["Friction coefficient"] / raw["Bulk velocity"] ** 2
    off = density / density.groupby(raw["Working fluid"]).transform("median") - 1
    diameter = raw["Pipe"].map(pipe["Diameter"]) / 100
    friction, speed = 8 * raw["Friction coefficient"], raw["Bulk velocity"] / 100
    return _with_viscosity(friction, raw["Reynolds number"], speed, diameter).assign(
        series=raw["Pipe"],
        material=raw["Pipe"].map(pipe["Material"]).str.lower(),
        fluid=raw["Working fluid"].str.lower(),
        flag=np.where(off.abs() > 0.05, "the shear stress contradicts the coefficient", ""),
    )


def _senecal(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, skipinitialspace=True)
    diameter, reynolds = raw["Diameter [in]"] * _INCH, raw["Reynolds number"]
    factor, speed = raw["Fanning friction factor"], raw["Average velocity [ft/s]"] * _FOOT
    # Each row's pressure drop implies a density, which is nearly the same in all.
    density = raw["Pressure drop [inH2O]"] / raw["Length [in]"] * diameter / factor / speed**2
    contradicted = ((density / density.median() - 1).abs() > 0.1) & (raw["Outlier"] == 0)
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
    """Return rows in SI, with the viscosity that their Re implies."""
    rows = tabulate(friction_factor=friction, reynolds=reynolds, diameter=diameter)
    return rows.assign(viscosity=speed * diameter / reynolds)


def _huebscher(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, skipinitialspace=True, index_col=False)
    speed, diameter = raw["Mean velocity"] * _FOOT / 60, raw["Hydraulic diameter"] * _INCH
    return _with_viscosity(raw["f"], raw["R_e"], speed, diameter)


def _cornish(path: Path) -> pd.DataFrame:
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
    """A dataset of the catalogue. Its hash covers its files, in the card's order."""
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
