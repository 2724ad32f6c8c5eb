"""Friction laws as pure array functions, and their registry. Needs numpy alone.

Every function returns Darcy's λ, broadcasts over its arguments and passes NaN through.
"""

from calib.laws.law import Law, Parameter
from calib.laws.logarithmic import colebrook, prandtl_smooth
from calib.laws.mikhailov_2001 import mikhailov
from calib.laws.power_laws import kyiv, power
from calib.laws.registry import all_laws, get_law, register
from calib.laws.snip import shevelev
from calib.laws.tepaks_1958 import rough, tepaks

__all__ = [
    "Law",
    "Parameter",
    "all_laws",
    "colebrook",
    "get_law",
    "kyiv",
    "mikhailov",
    "power",
    "prandtl_smooth",
    "register",
    "rough",
    "shevelev",
    "tepaks",
]
