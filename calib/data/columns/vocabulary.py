"""What a column can be, and the headers that say so in English, Russian and Ukrainian.

A header is recognised only if all of its words are known, so that "Flow error" and "Outer
diameter" are not taken for the flow and the bore.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from calib.data.columns.units import DIMENSIONS, fold, parse_unit


@dataclass(frozen=True)
class Role:
    """The dimensions that a column may have (none for a pure number or text), and its names."""

    dimensions: tuple[str, ...]
    words: str
    symbols: str = "(?!)"


_HEAD = ("length", "pressure")
_GAUGE = "(pressure|gauge|head|давление|напор|тиск|напір|манометр)"
_HEIGHT = "(height|elevation|level|отметка|высота|відмітка|позначка|висота)"
_FIRST = r"(1|in|inlet|upstream|start|вход\w*|начал\w+|вхід|вході|почат\w+)"
_SECOND = r"(2|out|outlet|downstream|end|выход\w*|кон[ец]\w+|вихід|виході|кін[ец]\w+)"
_RE = r"(re|reynolds( number)?|(число )?рейнольдса)"
_LAMBDA = "(λ|lambda|f|лямбда)"
_LG = "(lg|log|log10) ?"


def _ends(thing: str, end: str) -> str:
    return f"{thing} ?{end}|{end} {thing}"


ROLES = {
    "flow": Role(
        ("flow", "mass flow"),
        r"(volume |volumetric |mass )?(flow|flow ?rate|discharge)"
        r"|(объемный |массовый )?расход|(об ?ємна |масова )?витрат[аи]|подача",
        "q|g|mdot",
    ),
    "speed": Role(
        ("speed",), "(flow |bulk )?(speed|velocity)|скорость( потока)?|швидкість( потоку)?", "v|u|w"
    ),
    "head_loss": Role(
        _HEAD,
        r"(friction )?(head|pressure) ?(loss(es)?|drop|difference)|differential pressure|loss"
        r"|(потер[ия]|перепад|падение)( напора| давления)?"
        r"|(втрат[иа]|перепад|падіння)( напору| тиску)?",
        "h|h ?[flw]|(d|δ|∆|delta) ?[hpр]",
    ),
    "gradient": Role(
        ("ratio", "pressure gradient"),
        r"(hydraulic |pressure |head loss )?gradient|(hydraulic|friction|energy) slope"
        r"|гидравлический уклон|гідравлічний (ухил|похил)|уклон|ухил|похил",
        "i|j|1000 ?i",
    ),
    "pressure_1": Role(_HEAD, _ends(_GAUGE, _FIRST), "[pрh] ?(1|in)"),
    "pressure_2": Role(_HEAD, _ends(_GAUGE, _SECOND), "[pрh] ?(2|out)"),
    "height_1": Role(("length",), _ends(_HEIGHT, _FIRST), "z ?(1|in)"),
    "height_2": Role(("length",), _ends(_HEIGHT, _SECOND), "z ?(2|out)"),
    "diameter": Role(
        ("length",),
        "(inner |internal |inside )?(diameter|diam|dia)|bore"
        "|(внутренний |внутрішній )?(диаметр|діаметр)",
        "d|di|d ?вн",
    ),
    "length": Role(("length",), "length|длина( участка)?|довжина( ділянки)?", "l"),
    "temperature": Role(("temperature",), "temperature|temp|температура", "t|т"),
    "density": Role(("density",), "density|плотность|густина", "ρ|rho"),
    "viscosity": Role(
        ("kinematic viscosity", "dynamic viscosity"),
        r"(kinematic |dynamic )?viscosity|(к[иі]немати\w+ |динам\w+ )?(вязкость|в ?язкість)",
        "ν|nu|μ|mu",
    ),
    "k_r": Role(("length",), "grain size|geometric roughness", "k ?r"),
    "reynolds": Role((), _RE, "re"),
    "friction_factor": Role(
        (),
        r"(darcy |darcy weisbach |moody )?friction (factor|coefficient)|darcy"
        r"|коэффициент (гидравлического )?(трения|сопротивления)"
        r"|коефіцієнт (гідравлічного )?(тертя|опору)",
        f"{_LAMBDA}|f ?d",
    ),
    "fanning": Role((), "(friction factor )?fanning( friction)?( factor)?", "(?!)"),
    "100_friction_factor": Role((), f"100 ?{_LAMBDA}"),
    "lg_reynolds": Role((), _LG + _RE),
    "lg_friction_factor": Role((), _LG + _LAMBDA),
    "lg_100_friction_factor": Role((), f"{_LG}100 ?{_LAMBDA}"),
    "series": Role((), "series|pipe( id| name)?|серия|серія|труба|водовод|водогін"),
    "time": Role((), "date|time|date ?time|time ?stamp|дата|время|час|дата [иі] (время|час)"),
}
TEXT_ROLES = ("series", "time")
# What --column also accepts: the unit decides between the two readings of each.
ALIASES = {"mass_flow": "flow", "pressure_drop": "head_loss", "velocity": "speed", "date": "time"}

_FILLER = re.compile(
    r"\b(measured|mean|average|water|of|the|at|pipe(?= (inner|diam|length|bore))|воды|води|трубы"
    r"|труби|средняя|средний|середня|измеренный|на|в|у)\b"
)
_NO_UNIT = ("", "-", "–", "—", "1", "dimensionless", "безразм.")


@lru_cache(maxsize=4096)
def _role_named(name: str) -> str | None:
    words = re.sub(r"[\s_()\[\],.:*·×'’ʼ#№-]+", " ", fold(name))
    words = " ".join(_FILLER.sub("", words).split())
    for key, role in ROLES.items():
        symbol = f"({role.symbols})"
        if re.fullmatch(f"({symbol} )?({role.words})( {symbol})?|{symbol}", words):
            return key
    return "fanning" if re.fullmatch("f fanning|fanning f", words) else None


def is_unit(text: str) -> bool:
    """Whether the text, brackets aside, is a unit of any dimension."""
    return bool(bare(text)) and parse_unit(bare(text), tuple(DIMENSIONS)) is not None


def bare(unit: str) -> str:
    """A unit without its brackets."""
    return unit.strip(" ()[]{},")


def recognise(header: str) -> tuple[str, str] | None:
    """The role that a header names, and the text of its unit, which may be empty or unknown."""
    text = unicodedata.normalize("NFKC", header).strip(" #")
    if not text or len(text) > 100:
        return None
    if role := _role_named(text):
        if role == "gradient" and re.search("1000 ?i", fold(text)):
            return role, "m/km"
        return role, ""
    unknown = None
    for cut in re.finditer(r"\s+in\s+|[\s_,/(\[{]", text):
        name, unit = text[: cut.start()], bare(text[cut.end() :].lstrip(" /"))
        if (role := _role_named(name)) is None:
            continue
        dimensions = ROLES[role].dimensions
        if role == "time" or (not dimensions and fold(unit) in _NO_UNIT):
            return role, ""
        if fold(name).strip(" ,") == "t" and parse_unit(unit, ("duration",)) and len(unit) > 1:
            return "time", ""
        if dimensions and parse_unit(unit, dimensions):
            return role, unit
        # A lone letter with a foreign unit is something else: V (m3) is a volume.
        if dimensions and cut[0] in "([{," and len(name.strip(" ,")) > 1:
            unknown = role, unit
    return unknown
