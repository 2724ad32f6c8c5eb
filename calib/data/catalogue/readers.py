"""Turn each dataset's files into measurements. A new dataset is a card and a function here."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from calib.data.catalogue.cards import get_card
from calib.data.measurements import Measurements, Source, tabulate
from calib.laws.snip import VISCOSITY
from calib.predict.sections import CrossSection, shape_factor

_LABELS = ("series", "material", "fluid")
_INCH, _FOOT = 0.0254, 0.3048
# Huebscher's file gives no sides. These have his ratio of 8 and his mean hydraulic diameter.
_SECTIONS = {
    "huebscher-square": CrossSection.rectangle(7.88 * _INCH, 7.88 * _INCH),
    "huebscher-rectangular": CrossSection.rectangle(35.865 * _INCH, 4.483 * _INCH),
    "cornish": CrossSection.rectangle(11.78e-3, 4.04e-3),
}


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
    return tabulate(
        friction_factor=8 * raw["Friction coefficient"],
        reynolds=raw["Reynolds number"],
        diameter=diameter,
        viscosity=raw["Bulk velocity"] / 100 * diameter / raw["Reynolds number"],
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
    return tabulate(
        friction_factor=4 * factor,
        reynolds=reynolds,
        diameter=diameter,
        viscosity=speed * diameter / reynolds,
        series=raw["Run number"].astype(str),
        flag=np.where(contradicted, "the pressure drop contradicts the friction factor", ""),
        reason=np.select(
            [factor.isna(), raw["Outlier"] == 1],
            ["only the velocity was measured", "marked as an outlier in the source"],
            "",
        ),
    )


def _huebscher(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, skipinitialspace=True, index_col=False)
    diameter = raw["Hydraulic diameter"] * _INCH
    return tabulate(
        friction_factor=raw["f"],
        reynolds=raw["R_e"],
        diameter=diameter,
        viscosity=raw["Mean velocity"] * _FOOT / 60 * diameter / raw["R_e"],
    )


def _cornish(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path, skipinitialspace=True, index_col=False)
    diameter, reynolds = _SECTIONS["cornish"].hydraulic_diameter, 4 * raw["Reynolds number"]
    return tabulate(
        friction_factor=8 * raw["Friction factor"],
        reynolds=reynolds,
        diameter=diameter,
        viscosity=raw["Bulk velocity"] / 100 * diameter / reynolds,
    )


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
