"""Pipeline calculations that carry a fit's uncertainty.

Each function takes a `Fit`, a fit file's path, or a shipped name. An argument is a number or an
array in SI, text such as "40 ft", or a pint Quantity. Results are in SI.

    pipes.flow("tepaks-1958/used-steel", head="40 ft", diameter="8 in", length="850 m").flow
"""

from calib.pipes.design_charts import design_table
from calib.pipes.gases import GasLine, gas
from calib.pipes.single import Solution, diameter, flow, head
from calib.pipes.sizing import Choice, Size, choose_size, sizes
from calib.pipes.systems import SystemSolution, solve_system

__all__ = [
    "Choice",
    "GasLine",
    "Size",
    "Solution",
    "SystemSolution",
    "choose_size",
    "design_table",
    "diameter",
    "flow",
    "gas",
    "head",
    "sizes",
    "solve_system",
]
