"""The sets of coefficients that the source papers print, each as a fit without uncertainty."""

from collections.abc import Mapping

import pandas as pd

from calib._files import shipped
from calib.laws import get_law
from calib.laws.power_laws import JOINTS, LAYING
from calib.laws.smooth import RESHETNIKOVA
from calib.laws.snip import VISCOSITY
from calib.predict import Fit
from calib.predict.document import fixed_entry, heading

# At this speed (m/s, in water at 10 °C), SNiP 2.04.02-84 changes its formula for used pipes.
USED_FROM_SPEED = 1.2
# These are Mikhailov's coefficients for the TsAGI pipe, with k_e as a multiple of D.
TSAGI = {"k_e": 5.8e-3, "alpha": 1.25, "sigma": 7.5}
# Each of Reshetnikova's materials has a description and a k_e (m).
_RESHETNIKOVA = {
    "new-steel": ("new steel, the upper end of her table 1", 2e-4),
    "used-steel": ("old steel, the upper end of her table 1", 1e-3),
    "pe": ("plastic water pipe, at the least roughness of the Russian codes", 1e-5),
}
# This maps the wording of each row of the standard to the name of its shipped fit.
SNIP_NAMES = {
    "new steel (unlined or bitumen)": "new-steel",
    "new cast iron (unlined or bitumen)": "new-cast-iron",
    "used steel and cast iron v<1.2 m/s": "used-slow",
    "used steel and cast iron v>=1.2 m/s": "used-fast",
    "asbestos cement": "asbestos-cement",
    "reinforced concrete vibro-hydro-pressed": "concrete-pressed",
    "reinforced concrete centrifuged": "concrete-centrifuged",
    "steel/cast iron with centrifuged plastic or polymer-cement lining": "lined-polymer",
    "steel/cast iron with sprayed and smoothed cement-sand lining": "lined-cement-sprayed",
    "steel/cast iron with centrifuged cement-sand lining": "lined-cement-centrifuged",
    "plastic": "plastic",
    "glass": "glass",
}


def _read_table(name: str) -> list[dict[str, float]]:
    """Read a shipped table of datasets/published, with a dictionary for each row."""
    table = pd.read_csv(shipped("datasets") / "published" / f"{name}.csv")
    rows: list[dict[str, float]] = table.to_dict("records")
    return rows


def snip_rows() -> dict[str, tuple[str, dict[str, float]]]:
    """Return the coefficients of Shevelev's formula for each kind of pipe in SNiP 2.04.02-84.

    Returns:
        For each short name in `SNIP_NAMES`, the row's wording and its a0, a1, c and m.
    """
    return {
        SNIP_NAMES[str(row["pipe"])]: (
            str(row["pipe"]),
            {"a0": row["A0"], "a1": row["A1_x1000"] / 1000, "c": row["C"], "m": row["m"]},
        )
        for row in _read_table("snip_2_04_02_84")
    }


def _published_fit(
    law_name: str,
    description: str,
    values: Mapping[str, float],
    length_unit: str = "m",
    citation: str = "",
    **ranges: list[float | None],
) -> Fit:
    """Build a fit whose parameters are all fixed at published values.

    Args:
        law_name: The law's name.
        description: Where the values come from, and what pipe they are for.
        values: The value of each of the law's parameters. Other keys are ignored.
        length_unit: The unit of the roughness: "m", "D" or "k_r".
        citation: The source, if it is not the law's.
        **ranges: Further ranges of validity as [low, high], where None is an open end.

    Returns:
        The fit, whose data are of the kind "published".
    """
    law = get_law(law_name)
    entries = {
        p.name: fixed_entry(float(f"{values[p.name]:.12g}"), length_unit if p.relative else p.unit)
        for p in law.parameters
    }
    return Fit(
        {
            **heading(law.name),
            "description": description,
            "parameters": entries,
            "metrics": {},
            "range": {"reynolds": [law.reynolds_range[0], None], **ranges},
            "data": {
                "name": description,
                "kind": "published",
                "citation": citation or law.citation,
            },
            "warnings": [],
        }
    )


def _kyiv_fits() -> dict[str, Fit]:
    """Return the Kyiv paper's sets for the full law, the quadratic zone and field conditions."""
    fits, materials = {}, {}
    for row in _read_table("kyiv_coefficients"):
        name = str(row["material"])
        values = {key.lower(): value for key, value in row.items()} | {"n_q": row["N"]}
        materials[name], words = values, name.replace("-", " ")
        fits[f"kyiv/{name}"] = _published_fit("kyiv", f"Kyiv tables 1 and 2: {words}", values)
        fits[f"kyiv-quadratic/{name}"] = _published_fit("power", f"Kyiv table 1: {words}", values)
        field = {"theta": 1.0, "laying": LAYING, "joints": JOINTS if name == "steel" else 1.0}
        fits[f"kyiv-field/{name}"] = _published_fit(
            "kyiv-field", f"Kyiv, as laid in the field: {words}", values | field
        )
    for row in _read_table("kyiv_table3"):
        name = str(row["lining"])
        field = {"theta": row["theta"], "laying": LAYING, "joints": 1.0}
        fits[f"kyiv-field/{name}"] = _published_fit(
            "kyiv-field",
            f"Kyiv table 3, as laid in the field: {name.replace('-', ' ')}",
            materials["asbestos-cement"] | field,
        )
    return fits


def published_fits() -> dict[str, Fit]:
    """Build a fit from every published set of coefficients.

    Returns:
        The fits by their shipped names, such as "tepaks-1958/used-steel".
    """
    fits = {}
    for row in _read_table("tepaks_table2"):
        values = {"delta": row["delta_mm"] / 1000, "a": row["a"], "m": row["m"]}
        description = f"Tepaks' table 2: {str(row['material']).replace('-', ' ')}"
        fits[f"tepaks-1958/{row['material']}"] = _published_fit("tepaks", description, values)
    fits |= _kyiv_fits()
    for name, (description, k_e) in _RESHETNIKOVA.items():
        fits[f"reshetnikova/{name}"] = _published_fit(
            "colebrook", f"Reshetnikova: {description}", {"k_e": k_e}, citation=RESHETNIKOVA
        )
    switch_reynolds_per_diameter = round(USED_FROM_SPEED / VISCOSITY, 0)
    ranges: dict[str, list[float | None]] = {
        "used-slow": [None, switch_reynolds_per_diameter],
        "used-fast": [switch_reynolds_per_diameter, None],
    }
    for name, (description, values) in snip_rows().items():
        limit = {"reynolds_per_diameter": ranges[name]} if name in ranges else {}
        fits[f"snip/{name}"] = _published_fit(
            "shevelev", f"SNiP: {description}", values, "m", "", **limit
        )
    sand = {"k_e": 9.85e-4, "alpha": 1.0, "sigma": 7.5}
    for name, description, values, unit in (
        ("sand", "sand of any grain size k_r", {**sand, "k_e": 1.0}, "k_r"),
        ("nikuradse-507", "Nikuradse's pipe of r/k = 507 (fig. 1)", sand, "D"),
        ("tsagi", "the TsAGI pipe (fig. 2)", TSAGI, "D"),
    ):
        fits[f"mikhailov-2001/{name}"] = _published_fit(
            "mikhailov", f"Mikhailov: {description}", values, unit
        )
    return fits
