"""The words that name the columns of a network's tables."""

import re
import unicodedata
from functools import lru_cache

from calib.data.columns.units import DIMENSIONS, fold, parse_unit

# What a logger can read, and the words for it in a header or in a column "type" or "kind".
KINDS = {
    "pressure": "pressure|pressure head|давление|тиск|presi[oó]n|press[aã]o|druck|pression|压力",
    "head": "head|hydraulic head|total head|hgl|напор|напір",
    "level": "(tank |water )?level|depth|уровень|рівень|n[ií]vel|füllstand|niveau|液位|水位",
    "flow": "flow|flow ?rate|расход|витрата|caudal|vaz[aã]o|durchfluss|d[eé]bit|流量",
    "demand": "(extra |added |hydrant )?demand|hydrant( flow)?|отбор|відбір",
    "inflow": "(district |dma )?inflow",
    "state": "(pump |valve )?(state|status)|состояние|стан|estado|zustand|[eé]tat|状态",
    "speed": "(pump )?speed",
    "setting": "(valve )?(setting|set ?point)",
}
AT_LINKS = ("flow", "inflow", "state", "speed", "setting")
ERROR_WORDS = "error|uncertainty|sigma|σ|sd|std|погрешность|похибка"
_ROLES = {
    "node": "(node|junction)( ?id)?|узел|вузол",
    "link": "(link|pipe)( ?id)?|участок|ділянка|труба",
    "id": "id|location|element",
    "logger": "(logger|sensor|tag|point|channel|signal|site|device)( ?(name|id))?|name|датчик",
    "time": "time|hours?|elapsed( time)?|date ?(and |/ ?|-)?time|time ?stamp|local time|время|час"
    "|zeit(stempel)?|uhrzeit|hora|heure|horodatage|дата [иі] (время|час)|fecha y hora|时间",
    "date": "date|дата|datum|fecha|日期",
    "case": "case|test|scenario|опыт|дослід",
    "type": "type|kind|quantity|variable|parameter",
    "value": "value|reading|observed|measured|значение|значення|valor|wert|messwert|valeur|数值",
    "unit": "(eng(ineering)? )?units?|uom|unidade?|einheit|unit[eé]",
    "quality": "(data )?quality( code| flag)?|flag|validity",
    "error": ERROR_WORDS,
    **KINDS,
    **{
        f"{name} error": f"({KINDS[name]}) ({ERROR_WORDS})" for name in ("pressure", "head", "flow")
    },
}
_LONGEST_HEADER = 80


def words_of(text: str) -> str:
    """A header in lower case, with spaces between its words."""
    return " ".join(fold(text).replace("_", " ").split())


@lru_cache(maxsize=4096)
def role_of(header: str) -> tuple[str, str]:
    """What a header names and its unit, or two empty strings."""
    header = unicodedata.normalize("NFKC", header)
    if len(header) > _LONGEST_HEADER or not header.strip()[:1].isalpha():
        return "", ""
    for cut in [len(header), *(found.start() for found in re.finditer(r"[\s_,(\[]", header))]:
        words, rest = words_of(header[:cut]), header[cut:].strip(" _,")
        role = next((role for role, form in _ROLES.items() if re.fullmatch(form, words)), "")
        unit = rest.strip("()[] ")
        if role and (not unit or rest[0] in "([" or is_unit(unit)):
            return role, unit
    return "", ""


def kind_named(text: str) -> str:
    """The key of `KINDS` that a word such as "Pressure" or "Status" stands for, or nothing."""
    role, unit = role_of(text)
    return role if role in KINDS and not unit else ""


def is_unit(text: str) -> bool:
    return parse_unit(as_length(text), tuple(DIMENSIONS)) is not None


def as_length(unit: str) -> str:
    """A column of water is a head, and so is a height above a datum: "m H2O" and "mAOD" are m."""
    return re.sub(
        r"(?i)(?<=\S)[\s.]*(h2o|w\.?c\.?|ws|c\.?a\.?|ce|вод\.? ?ст\.?|aod|ahd|asl|head|hd)$",
        "",
        unit,
    )


def split_unit(header: str) -> tuple[str, str]:
    """A logger's name and its unit, from "J1 (m)", "J1 [bar]" or "J1, L/s"."""
    text = unicodedata.normalize("NFKC", header)
    if found := re.fullmatch(r"(.+?)\s*(?:\((.+)\)|\[(.+)\]|, *(\S.*))", text):
        unit = (found[2] or found[3] or found[4]).strip()
        if is_unit(unit):
            return found[1], unit
    return header, ""
