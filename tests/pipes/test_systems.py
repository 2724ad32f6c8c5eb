import json
from pathlib import Path

import numpy as np
import pytest

import calib
from calib import pipes
from calib.network.model.project import load_toolkit
from calib.pipes.systems import characteristics
from tests.support import PIPE, ROOT, head_loss, readings

en = load_toolkit()
EXAMPLE = (ROOT / "examples/branches.toml").read_text(encoding="utf-8")
ANY_RANGE = pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")


def pipe(start, end, length=500, diameter=0.2, **more):
    return {"from": start, "to": end, "length": length, "diameter": diameter, **more}


def random_system(seed, law="epanet"):
    """A tree whose links are pipes, or pipes in series and parallel, with tanks and demands."""
    random, listed, nodes = np.random.default_rng(seed), {}, {}

    def link(start, end, depth):
        kind = random.integers(3) if depth < 2 else 0
        if kind == 0:
            sizes = random.uniform(50, 2000), random.choice([0.025, 0.08, 0.15, 0.3])
            extra = {
                "minor_loss": random.choice([0, 8]),
                "fix": {"k_e": 10 ** random.uniform(-5, -3)},
            }
            listed[f"p{len(listed)}"] = pipe(*random.permutation([start, end]), *sizes, **extra)
        else:
            middle = f"m{random.integers(1e9)}"
            for pair in ([start, middle], [middle, end]) if kind == 1 else [[start, end]] * 2:
                link(*pair, depth + 1)

    nodes["n0"] = {"head": 100.0}
    for node in range(1, 7):
        link(f"n{random.integers(node)}", f"n{node}", 0)
        stated = {"head": random.uniform(60, 110)}, {"demand": 10 ** random.uniform(-5, -2.7)}
        nodes[f"n{node}"] = stated[random.integers(2)]
    return {"fit": law, "viscosity": 1.02193e-6, "nodes": nodes, "pipes": listed}


def by_epanet(system, folder):
    project = en.createproject()
    en.init(project, str(folder / "report.txt"), "", en.LPS, en.DW)
    en.setoption(project, en.ACCURACY, 1e-8)
    for name in {p[end] for p in system["pipes"].values() for end in ("from", "to")}:
        node = system["nodes"].get(name, {})
        index = en.addnode(project, name, en.RESERVOIR if "head" in node else en.JUNCTION)
        value = (
            (en.ELEVATION, node["head"])
            if "head" in node
            else (en.BASEDEMAND, 1e3 * node.get("demand", 0))
        )
        en.setnodevalue(project, index, *value)
    for name, p in system["pipes"].items():
        index = en.addlink(project, name, en.PIPE, p["from"], p["to"])
        en.setpipedata(
            project,
            index,
            p["length"],
            1e3 * p["diameter"],
            1e3 * p["fix"]["k_e"],
            float(p["minor_loss"]),
        )
    en.openH(project)
    en.initH(project, 0)
    en.runH(project)
    flows = [en.getlinkvalue(project, j + 1, en.FLOW) / 1e3 for j in range(len(system["pipes"]))]
    losses = [en.getlinkvalue(project, j + 1, en.HEADLOSS) for j in range(len(system["pipes"]))]
    en.deleteproject(project)
    return flows, losses


@ANY_RANGE
@pytest.mark.filterwarnings("ignore:WARNING")
@pytest.mark.parametrize("seed", range(12))
def test_against_epanet(seed, tmp_path):
    system = random_system(seed)
    found = pipes.solve_system(system).pipes.values()
    flows, losses = by_epanet(system, tmp_path)
    np.testing.assert_allclose([p.flow for p in found], flows, rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose([abs(p.head_loss) for p in found], losses, rtol=1e-3, atol=1e-4)


@ANY_RANGE
@pytest.mark.parametrize("law", ["colebrook", "zones"])
@pytest.mark.parametrize("seed", range(12, 20))
def test_mass_is_conserved(law, seed):
    found = pipes.solve_system(random_system(seed, law))
    most = max(abs(p.flow) for p in found.pipes.values())
    for name, node in found.nodes.items():
        leaving = sum(p.flow * ((p.start == name) - (p.end == name)) for p in found.pipes.values())
        assert abs(leaving - node.inflow) < 1e-10 * most


def test_flow_and_head_are_two_ways_to_ask(write):
    by_flow = pipes.solve_system(write(EXAMPLE, "s.toml"))
    assert by_flow.pipes["riser"].flow < 0 < by_flow.pipes["supply"].flow
    assert pipes.solve_system(write(EXAMPLE, "s.toml"), head=by_flow.head).flow == pytest.approx(
        0.03
    )
    flows, heads = characteristics(by_flow)[1]
    assert np.interp(0.03, flows, heads) == pytest.approx(by_flow.head, rel=1e-3)


def test_a_free_outlet_runs_dry(write):
    with pytest.warns(calib.RangeWarning, match=r"jet.*runs dry"):
        found = pipes.solve_system(write(EXAMPLE.replace('"12 m"', '"60 m"'), "s.toml"))
    assert found.pipes["jet"].flow == 0
    assert found.pipes["riser"].flow + found.pipes["supply"].flow == pytest.approx(0.03, rel=1e-10)


def test_a_jump_is_named():
    listed = {"a": pipe("A", "B", 100, 0.1)}
    loss = 0.037 * 1000 * (2320 * 1.3e-5) ** 2 / (2 * 9.80665)  # λ is 0.028 or 0.046 there
    system = {
        "fit": "zones",
        "fix": {"k_e": 1e-4},
        "nodes": {"A": {"head": loss}, "B": {"head": 0}},
    }
    with pytest.warns(calib.RangeWarning, match="Pipe a: It sits on a jump"):
        assert pipes.solve_system(system | {"pipes": listed}).pipes["a"].reynolds == pytest.approx(
            2320, 1e-4
        )


def test_pipes_of_one_fit_share_its_error():
    one, other = (calib.fit(readings(seed=seed), **PIPE, diameter_error="1 mm") for seed in (0, 1))

    def width(second):
        listed = {"a": pipe("A", "M", 425, fit=one), "b": pipe("M", "B", 425, fit=second)}
        nodes = {"A": {"inflow": 0.05}, "B": {"head": 0}}
        found = pipes.solve_system({"temperature": "10 degC", "nodes": nodes, "pipes": listed})
        return np.ptp(found.nodes["A"].head_interval)

    whole = np.ptp([head_loss(0.05, k_e) for k_e in one.parameters["k_e"].interval])
    assert width(calib.predict.Fit(one.to_dict())) == pytest.approx(whole, rel=0.01)
    assert width(other) == pytest.approx(whole / np.sqrt(2), rel=0.1)


@pytest.mark.parametrize("links", ["AB AC BC BD CD", "AB BC CA BD CE"], ids=["bridge", "ring"])
def test_a_looped_network_is_sent_on(links):
    listed = {name: pipe(*name) for name in links.split()}
    nodes = {"A": {"head": 50}} | {name: {"demand": 0.01} for name in "DE" if name in links}
    with pytest.raises(calib.InputError, match=r"looped network.*`calib network`"):
        pipes.solve_system({"fit": "snip/plastic", "nodes": nodes, "pipes": listed})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('length = "400 m"', "length = 400", "pipe riser: length 400 has no unit"),
        ('length = "400 m"', 'length = "-4 m"', "pipe riser: length must be above zero"),
        ('length = "400 m"', "", "pipe riser: length is missing"),
        ('length = "400 m"', "length = 400 m", "not valid TOML"),
        ("minor_loss", "minor_los", "pipe riser: there is no field 'minor_los'. Did you mean"),
        ("minor_loss = 2.5", "minor_loss = -1", "pipe riser: minor_loss must be"),
        ('"52 mm"', '"2 mm"', "pipe jet: diameter: relative roughness"),
        ("reshetnikova/pe", "pe.json", "pipe new-main: fit: pe.json is neither"),
        ("reshetnikova/pe", "colebrook", "pipe new-main: fit: The law colebrook needs k_e"),
        ('to = "tower"', 'to = "towr"', "node tower: no pipe"),
        ('from = "fork"\nto = "tower"', 'from = "frok"\nto = "tower"', "pipe riser: from = 'frok'"),
        ('head = "32 m"', 'head = "32 m", demand = "1 L/s"', "node tower: head and demand"),
        ("1.5 bar", "2.5 bara", "node works: pressure is a gauge pressure"),
        ('pressure = "0 bar"', 'demand = "1 L/s"', "pipe jet: a free outflow needs"),
    ],
)
def test_bad_input_names_the_pipe_and_the_field(command, write, old, new, words):
    assert old in EXAMPLE
    assert (
        words in command("pipe", "system", write(EXAMPLE.replace(old, new), "s.toml"), status=2).err
    )


def test_the_command(command, write):
    path = write(EXAMPLE.replace("pipes.jet", 'pipes."<b>$jet"'), "s.toml")
    found = json.loads(
        command("pipe", "system", path, "--head", "40 m", "--json", "--report", "s.html").out
    )
    assert found["head"] == 40
    assert "<b>$jet" not in Path("s.html").read_text(encoding="utf-8")
