"""The laws of pipe friction as pure array functions, and their registry. They need numpy alone.

Every law returns Darcy's friction factor λ, broadcasts over its arguments and passes NaN through. A
law's function refuses impossible arguments, but does not check the range of flow in which the law
holds. The predictions of `calib.predict` warn of that range.

In the equations, lg is log₁₀, D is the bore, V is the mean speed, k_e is the equivalent sand
roughness, u* = V·√(λ/8) is the friction velocity, and g is 9.80665 m/s².
"""

# Laws are listed in the order of their import. If two laws tie exactly, the first ranks higher.
from calib.laws.explicit import cheng, churchill, epanet, frenkel, haaland, serghides, swamee_jain

# isort: split
from calib.laws.averaged import auto
from calib.laws.chezy import agroskin, forchheimer, manning, pavlovsky
from calib.laws.gas_lines import panhandle_a, panhandle_b, weymouth
from calib.laws.gradients import gradient, hazen_williams, iso_10501, snip_plastic
from calib.laws.law import Law, Parameter
from calib.laws.learned import spline
from calib.laws.logarithmic import adamov, colebrook, prandtl_rough, prandtl_smooth
from calib.laws.mikhailov_2001 import mikhailov
from calib.laws.power_laws import kyiv, kyiv_field, power
from calib.laws.registry import all_laws, get_law, register
from calib.laws.smooth import blasius, filonenko, konakov, vti
from calib.laws.snip import shevelev, sp_40_102
from calib.laws.tepaks_1958 import rough, tepaks
from calib.laws.textbook import altshul, altshul_log, shifrinson, zones
from calib.laws.transition import laminar, transition

__all__ = [
    "Law",
    "Parameter",
    "adamov",
    "agroskin",
    "all_laws",
    "altshul",
    "altshul_log",
    "auto",
    "blasius",
    "cheng",
    "churchill",
    "colebrook",
    "epanet",
    "filonenko",
    "forchheimer",
    "frenkel",
    "get_law",
    "gradient",
    "haaland",
    "hazen_williams",
    "iso_10501",
    "konakov",
    "kyiv",
    "kyiv_field",
    "laminar",
    "manning",
    "mikhailov",
    "panhandle_a",
    "panhandle_b",
    "pavlovsky",
    "power",
    "prandtl_rough",
    "prandtl_smooth",
    "register",
    "rough",
    "serghides",
    "shevelev",
    "shifrinson",
    "snip_plastic",
    "sp_40_102",
    "spline",
    "swamee_jain",
    "tepaks",
    "transition",
    "vti",
    "weymouth",
    "zones",
]
