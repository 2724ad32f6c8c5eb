"""Whether a law, the data and the user's choices go together."""

import numpy as np

from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.model.stack import Stack
from calib.fitting.settings import ModelSettings
from calib.laws import Law, get_law
from calib.laws.registry import RIG_PARAMETERS

_NEEDS = {"reynolds": "Reynolds number", "diameter": "diameter", "viscosity": "speed"}


def lacking(law: Law, data: Measurements) -> str | None:
    """What the law needs and the data lack, in words."""
    if data.gas and "speed" in law.inputs:
        return "fluid to be water"
    needs = {*law.inputs, *(("reynolds", "viscosity") if "speed" in law.inputs else ())}
    absent = (name for name in _NEEDS if name in needs and name not in data)
    return _NEEDS.get(next(absent, ""))


def check_columns(law: Law, data: Measurements) -> None:
    """Refuse a law that needs a column which the data lack."""
    if name := lacking(law, data):
        apt = [
            other for other in ("colebrook", "power", "rough") if not lacking(get_law(other), data)
        ]
        flag = {"diameter": "--diameter DIAMETER", "speed": "--temperature TEMPERATURE"}.get(name)
        hint = f"Add {flag}, or use" if flag else "Use"
        name += ", which the data lack" * (name in _NEEDS.values())
        raise InputError(
            f"the law {law.name} needs the {name}. "
            f"{hint} another law, such as --law {' or '.join(apt)}."
        )


def check_names(law: Law, rows: Stack, settings: ModelSettings) -> None:
    """Refuse a parameter that the law lacks, or that these data cannot have."""
    data, free, fixed = rows.data, settings.free, list(settings.fix)
    own = [parameter.name for parameter in law.parameters]
    for name in (*free, *fixed, *settings.starts, *settings.bounds):
        if name in free and name in fixed:
            raise InputError(f"{name} cannot be both fixed and free.")
        if name not in own and name not in RIG_PARAMETERS:
            raise InputError(
                f"the law {law.name} has no parameter {name!r}. It has {', '.join(own) or 'none'}; "
                f"a rig adds {', '.join(RIG_PARAMETERS)}."
            )
        if name in RIG_PARAMETERS and "flow" not in data:
            raise InputError(f"{name} needs measured flows and losses, not friction factors.")
        if name == "head_offset" and data.gas:
            raise InputError("head_offset is for a liquid: a gas's head varies with its density.")
        if name in ("head_offset", "minor_loss", "entrance_loss") and "length" not in data:
            raise InputError(f"{name} needs the length. Add --length LENGTH.")
        if name in fixed and name in ("diameter", "viscosity"):
            raise InputError(f"give the {name} with --{name}, not with --fix.")
    if "diameter" in free and np.ptp(rows["diameter"], axis=-1).any():
        raise InputError("--free diameter needs one pipe at a time. Add --by and its column.")
