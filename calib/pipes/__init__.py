"""Pipeline calculations that carry a fit's uncertainty into their answers.

`head`, `flow` and `diameter` solve a single pipe, `choose_size` picks a standard size,
`solve_system` balances pipes in series, in parallel and in branches, and `gas` solves a gas line.

A fit is given as a `Fit`, as the path of a fit file, or as a name that `calib fits` lists. A
quantity is a number or an array in SI, text such as "40 ft", or a pint Quantity. Results are in SI.

Examples:
    >>> from calib import pipes
    >>> steel = "tepaks-1958/used-steel"
    >>> solved = pipes.flow(steel, head="40 ft", diameter="8 in", length="850 m")
    >>> print(f"{1000 * solved.flow:.0f} L/s")
    42 L/s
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
