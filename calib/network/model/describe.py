"""A network's layout, read out of an open EPANET project."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calib._files import PathLike
from calib.errors import errors_about
from calib.laws.law import Floats
from calib.network.model.formulas import FORMULAS, METRES_PER_PRESSURE_UNIT, PASCALS_PER_METRE
from calib.network.model.inp import read_inp
from calib.network.model.layout import LINK_TYPES, Demands, Layout, Patterns
from calib.network.model.project import Project, open_project

NO_SETTING = 1e9  # a setting of this size or more stands for OPEN if positive, else for CLOSED


@dataclass(frozen=True)
class Action:
    """What a simple control, or one clause of a rule, does to a link.

    Attributes:
        setting: In the file's unit; see `NO_SETTING`.
        clause: "control", "then" or "else".
        index: The toolkit's number of the control, or its numbers of the rule and of the action.
    """

    link: int
    setting: float
    clause: str
    index: tuple[int, ...]


def read_actions(project: Project) -> Iterator[Action]:
    for index in range(1, project.getcount(project.CONTROLCOUNT) + 1):
        _, link, setting, _, _ = project.getcontrol(index)
        yield Action(link - 1, setting, "control", (index,))
    for rule in range(1, project.getcount(project.RULECOUNT) + 1):
        for clause, count in zip(("then", "else"), project.getrule(rule)[1:3], strict=True):
            for index in range(1, count + 1):
                link, status, setting = getattr(project, f"get{clause}action")(rule, index)
                if abs(setting) >= NO_SETTING:
                    setting = -NO_SETTING if status == project.R_IS_CLOSED else NO_SETTING
                yield Action(link - 1, setting, clause, (rule, index))


def read_layout(path: PathLike) -> Layout:
    """The nodes and links of an INP file, without solving it."""
    with open_project(read_inp(path)) as project:
        return describe(project)


def describe(project: Project) -> Layout:
    nodes, links = range(1, project.node_count + 1), range(1, project.link_count + 1)
    formula = FORMULAS[int(project.getoption(project.HEADLOSSFORM))]
    # Darcy-Weisbach roughness is in thousandths of the length unit: millimetres or millifeet.
    roughness_unit = project.length_unit / 1000 if formula.unit == "m" else 1.0
    node_type = np.array([project.getnodetype(i) for i in nodes])
    link_type = np.array([LINK_TYPES[project.getlinktype(i)] for i in links])
    status, setting = project.of_links(project.INITSTATUS), project.of_links(project.INITSETTING)
    throttling = (link_type == "TCV") & (status > project.OPEN)
    controlled = np.zeros(len(links), bool)
    controlled[[action.link for action in read_actions(project)]] = True
    patterns, exponent = _patterns(project), project.getoption(project.EMITEXPON)
    # Whatever the file's unit of pressure, emitters are in psi with US flows and else in metres.
    emitter_pressure = 1.0
    if project.length_unit != 1:
        emitter_pressure = METRES_PER_PRESSURE_UNIT["psi"] / project.getoption(project.SP_GRAVITY)
    layout = Layout(
        name=project.inp.name,
        formula=formula,
        flow_unit=project.flow_name,
        length_unit=project.length_unit,
        pressure_unit=project.pressure_name,
        roughness_unit=roughness_unit,
        setting_unit=project.pressure_unit,
        emitter_unit=project.flow_unit / emitter_pressure**exponent,
        emitter_exponent=exponent,
        pascals_per_metre=PASCALS_PER_METRE * project.getoption(project.SP_GRAVITY),
        duration=project.gettimeparam(project.DURATION),
        clock=project.gettimeparam(project.STARTTIME),
        nodes={project.text(project.getnodeid(i)): i - 1 for i in nodes},
        links={project.text(project.getlinkid(i)): i - 1 for i in links},
        is_junction=node_type == project.JUNCTION,
        is_tank=node_type == project.TANK,
        is_pipe=np.isin(link_type, ("CV", "PIPE")),
        link_type=link_type,
        is_closed=status == project.CLOSED,
        is_controlled=controlled,
        is_throttling=throttling,
        is_regulating=np.isin(link_type, ("PRV", "PSV")) & ((status > project.OPEN) | controlled),
        ends=np.array([project.getlinknodes(i) for i in links]) - 1,
        elevation=project.of_nodes(project.ELEVATION) * project.length_unit,
        length=project.of_links(project.LENGTH) * project.length_unit,
        diameter=project.of_links(project.DIAMETER) * project.diameter_unit,
        roughness=project.of_links(project.ROUGHNESS) * roughness_unit,
        tank_depth=np.where(node_type == project.TANK, project.of_nodes(project.MAXLEVEL), np.nan)
        * project.length_unit,
        loss=np.where(throttling, setting, project.of_links(project.MINORLOSS)),
        demands=_demands(project, np.flatnonzero(node_type == project.JUNCTION).tolist()),
        patterns=patterns,
        head_pattern=project.of_nodes(project.PATTERN).astype(np.intp),
        places=np.array([_place(project, i) for i in nodes]),
        vertices={i - 1: bends for i in links if len(bends := _vertices(project, i))},
    )
    with errors_about(layout.name):
        layout.check()
    return layout


def _place(project: Project, node: int) -> Sequence[float]:
    try:
        return list(project.getcoord(node))
    except Exception:  # it has no coordinates
        return np.nan, np.nan


def _vertices(project: Project, link: int) -> Floats:
    return np.array([project.getvertex(link, j + 1) for j in range(project.getvertexcount(link))])


def _patterns(project: Project) -> Patterns:
    numbers = range(1, project.getcount(project.PATCOUNT) + 1)
    lengths = [project.getpatternlen(i) for i in numbers]
    factors = [
        project.getpatternvalue(i, period + 1)
        for i, length in zip(numbers, lengths, strict=True)
        for period in range(length)
    ]
    return Patterns(
        names=("", *(project.text(project.getpatternid(i)) for i in numbers)),
        lengths=np.array([1, *lengths]),
        factors=np.array([1.0, *factors]),
        start=project.gettimeparam(project.PATTERNSTART),
        step=project.gettimeparam(project.PATTERNSTEP),
    )


def _demands(project: Project, junctions: Sequence[int]) -> Demands:
    default = int(project.getoption(project.DEMANDPATTERN))
    rows = [
        (node, number, base, project.getdemandpattern(node + 1, number) or default)
        for node in junctions
        for number in range(1, project.getnumdemands(node + 1) + 1)
        if (base := project.getbasedemand(node + 1, number))
    ]
    node, number, bases, pattern = np.array(rows).reshape(-1, 4).T
    return Demands(
        node=node.astype(np.intp),
        number=number.astype(np.intp),
        base=bases * project.flow_unit,
        pattern=pattern.astype(np.intp),
        multiplier=project.getoption(project.DEMANDMULT),
    )
