"""The engine, its slopes and the INP writer, against differences and against rewritten files."""

import re
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array

import calib
from benchmarks.planted_networks import network_path
from calib.network.model.drive import Adjustments, Boundary, Directions
from calib.network.model.engine import Snapshot, open_engine
from calib.network.model.inp import Revision, read_inp, rewrite
from calib.network.model.sensitivities import Equations
from tests.support import ROOT

EVERYTHING = ROOT / "tests/files/networks/everything.inp"
TEXT = EVERYTHING.read_text(encoding="utf-8")
HOURS = [Snapshot(3600 * hour) for hour in range(11)]
TIMES = 3600.0 * np.arange(11)
VARIANTS = {
    "hazen-williams": TEXT,
    "darcy-weisbach": TEXT.replace("H-W", "D-W").replace(" 120", " 0.4"),
    "manning": TEXT.replace("H-W", "C-M").replace(" 120", " 0.011"),
    "pressure-driven": TEXT.replace(
        "[END]", "Demand Model PDA\nMinimum Pressure 5\nRequired Pressure 60\n"
    ),
    "leaking": TEXT.replace("[END]", "[LEAKAGE]\nef 8 0.1\nriser 3 0.1\n"),
}


def states(engine, adjustments, snapshots=HOURS):
    """Heads, then flows, with a row for each snapshot."""
    found = {}
    for step in engine.steps(adjustments, snapshots):
        assert not step.failure
        found |= dict.fromkeys(step.snapshots, np.r_[engine.heads(), engine.flows()])
    return np.array([found[place] for place in range(len(snapshots))])


def compare_slopes(engine, moves, snapshots=HOURS, tolerance=0.02):
    """`moves` are (field, places, step). Both methods must match central differences."""
    plain, nodes = Adjustments.none(engine.layout), len(engine.layout.nodes)
    matrices = {name: np.zeros((len(own), len(moves))) for name, own in vars(plain).items()}
    for column, (name, places, _) in enumerate(moves):
        matrices[name][places, column] = 1
    directions = Directions(**{name: coo_array(own) for name, own in matrices.items()})

    def slopes(wanted):
        found = Equations(engine).sensitivities(plain, directions, snapshots, lambda _: wanted)
        return np.array([each.jacobian for each in sorted(found, key=lambda each: each.snapshot)])

    forward = slopes(np.arange(nodes + len(engine.layout.links)))
    np.testing.assert_allclose(slopes(np.array([2])), forward[:, 2:3], rtol=1e-5, atol=1e-7)

    def miss(column, name, step):
        change, old = step * matrices[name][:, column], getattr(plain, name)
        in_logs = name in ("roughness", "demand")
        ends = (old * np.exp(x) if in_logs else old + x for x in (-change, change))
        behind, ahead = (states(engine, replace(plain, **{name: end}), snapshots) for end in ends)
        expected = (ahead - behind) / (2 * step)
        return max(
            np.linalg.norm((forward[..., column] - expected)[part])
            / (np.linalg.norm(expected[part]) + floor)
            for part, floor in ((np.s_[:, :nodes], 1e-3), (np.s_[:, nodes:], 3e-4))
        )

    # A wide step may straddle a valve's change of state, and a narrow one shows EPANET's rounding.
    for column, (name, _, step) in enumerate(moves):
        assert any(miss(column, name, step / by) < tolerance for by in (1, 5, 25)), (name, column)


def every_kind(layout):
    links, nodes = layout.links, layout.nodes
    return [
        ("roughness", np.flatnonzero(layout.is_pipe), 0.01),
        *(("roughness", [links[pipe]], 0.02) for pipe in ("main", "ig", "spring")),
        ("loss", [links["throttle"]], 3),
        ("loss", [links["bc"]], 1.5),
        ("setting", [links["reducer"]], 0.1),
        ("setting", [links["sustainer"]], 0.05),
        ("demand", np.flatnonzero(layout.demands.pattern == 1), 0.003),
        ("head", [nodes["low"]], 0.05),
        ("head", [nodes["high"]], 0.05),
    ]


@pytest.mark.parametrize("name", VARIANTS)
def test_slopes_match_differences(write, name):
    with open_engine(read_inp(write(VARIANTS[name], "model.inp"))) as engine:
        hydrant = Snapshot(9000, ((engine.layout.nodes["d"], 0.01),), "fire")
        compare_slopes(engine, every_kind(engine.layout), [*HOURS, hydrant])


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_slopes_follow_tanks_through_their_controls(name):
    with open_engine(read_inp(network_path(name))) as engine:
        pipes = np.flatnonzero(engine.layout.is_pipe)
        moves = [("roughness", pipes[start::4], 0.003) for start in range(4)]
        moves.append(("demand", np.arange(len(engine.layout.demands.node)), 0.002))
        compare_slopes(engine, moves, [Snapshot(3600 * hour) for hour in range(25)], 0.03)


def logs(layout):
    def log(kind, name, values):
        place = (layout.nodes if kind in ("head", "level") else layout.links)[name]
        return Boundary(kind, place, TIMES, np.asarray(values, float), name)

    wave = np.sin(np.arange(11))
    return (
        log("head", "high", 67 + wave),
        log("level", "tower", 4 + 2.5 * wave),  # past the model's top, and the pump's control
        log("state", "one", wave > 0),
        log("speed", "three", 1 + 0.05 * wave),
        log("setting", "reducer", 30 + wave),
        log("inflow", "reducer", 0.011 + 0.002 * wave),
        log("state", "position", np.zeros(11)),
    )


def test_logs_drive_the_model():
    with open_engine(read_inp(EVERYTHING)) as engine:
        layout = engine.layout
        engine.drive(given := logs(layout))
        head, level, state, speed, setting, inflow, _ = (log.values for log in given)
        found = states(engine, Adjustments.none(layout))
        heads = dict(zip(layout.nodes, found.T, strict=False))
        flows = dict(zip(layout.links, found.T[len(layout.nodes) :], strict=True))
        assert heads["high"] == pytest.approx(head)
        assert heads["tower"] == pytest.approx(55 + level)
        assert ((flows["one"] > 0) == state).all()
        assert heads["e"] == pytest.approx(8 + setting)
        assert flows["reducer"] == pytest.approx(inflow, rel=1e-3)
        power = np.log(35 / 10) / np.log(2)
        gain = speed**2 * (60 - 10 * (flows["three"] / 0.008 / speed) ** power)
        assert heads["a"] - 20 == pytest.approx(gain, rel=1e-4)
        moves = [m for m in every_kind(layout) if m[0] != "demand"]
        compare_slopes(engine, [*moves, ("demand", layout.demands.pattern == 1, 0.01)])


@pytest.mark.parametrize(
    ("kind", "name", "words"),
    [
        ("inflow", "cd", "encloses no district"),
        ("level", "low", "only a tank"),
        ("speed", "reducer", "only a pump"),
        ("state", "spring", "no check valve"),
    ],
)
def test_a_boundary_that_cannot_drive_is_refused(kind, name, words):
    with open_engine(read_inp(EVERYTHING)) as engine:
        place = {**engine.layout.nodes, **engine.layout.links}[name]
        with pytest.raises(calib.InputError, match=words):
            engine.drive((Boundary(kind, place, TIMES, np.ones(11)),))


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_rewritten_file_solves_as_the_adjusted_model(write, newline):
    inp = read_inp(write(TEXT.replace("\n", newline), "model.inp"))
    revision = Revision(
        roughness={"main": 90.0},
        minor_losses={"bc": 9.0, "ef": 40.0, "fg": 50.0},
        shut=["db"],
        settings={"throttle": 300.0},
        setting_shifts={"reducer": -2.0},
        head_shifts={"high": 1.5},
        demand_factors={"b": [1.2], "g": [1, 0.5]},
    )
    with open_engine(inp) as engine:
        layout, changed = engine.layout, Adjustments.none(engine.layout)
        links, demands, before = layout.links, layout.demands, states(engine, changed)
        changed.roughness[links["main"]] = 90
        for name, loss in {"bc": 9, "ef": 40, "fg": 50, "db": np.inf, "throttle": 300}.items():
            changed.loss[links[name]] = loss
        changed.setting[links["reducer"]], changed.head[layout.nodes["high"]] = -2, 1.5
        changed.demand[demands.node == layout.nodes["b"]] = 1.2
        changed.demand[(demands.node == layout.nodes["g"]) & (demands.number == 2)] = 0.5
        expected = states(engine, changed)
        changed.loss[[links["throttle"], links["reducer"]]] = np.inf
        states(engine, changed)
        np.testing.assert_allclose(states(engine, Adjustments.none(layout)), before, atol=1e-4)
    written = rewrite(inp, revision).decode()
    with open_engine(read_inp(write(written, "new.inp"))) as engine:
        np.testing.assert_allclose(states(engine, engine.adjustments), expected, atol=1e-4)
    old, new = (re.split(newline, text) for text in (inp.content.decode(), written))
    assert (len(set(old) - set(new)), len(new) - len(old)) == (11, 2)
    assert rewrite(inp, Revision()) == inp.content


def test_the_engine_opens_no_file_that_the_model_names(write, tmp_path):
    saved, comment = tmp_path / "saved.hyd", ";" + "x" * 1500
    named = f"Hydraulics USE {tmp_path / 'gone.hyd'}\nHYDR SAVE {saved}\n{comment}\n[END]"
    with open_engine(read_inp(write(TEXT.replace("[END]", named), "model.inp"))) as engine:
        assert np.isfinite(states(engine, engine.adjustments)).all()
    assert not saved.exists()
    long = read_inp(write(TEXT.replace("day 0.5", "day" + " 0.5" * 300), "long.inp"))
    with pytest.raises(calib.InputError, match=r"line \d+ is too long"), open_engine(long):
        pass


def test_epyts_toolkit_drives_and_gives_slopes_too(monkeypatch):
    monkeypatch.setitem(sys.modules, "epanet", None)
    with open_engine(read_inp(EVERYTHING)) as engine:
        compare_slopes(engine, [("setting", [engine.layout.links["reducer"]], 0.1)])
        engine.drive(logs(engine.layout))
        compare_slopes(engine, every_kind(engine.layout)[:1])


def test_a_rule_on_a_tanks_level_gives_the_trend_of_its_staircase(write):
    rule = "[RULES]\nRULE full\nIF TANK t LEVEL ABOVE 3\nTHEN PIPE fill STATUS IS CLOSED\n"
    text = (
        "[JUNCTIONS]\nj 0 5\n[RESERVOIRS]\nr 50\n[TANKS]\nt 30 1 0 9 10 0\nu 30 1 0 9 15 0\n"
        "[PIPES]\nfill r j 900 150 120\na j t 100 150 120\nb j u 700 100 120\n"
        f"{rule}[TIMES]\nRule Timestep 0:00:02\n[OPTIONS]\nUnits LPS\n"
    )
    with open_engine(read_inp(write(text, "model.inp"))) as engine:
        compare_slopes(engine, [("roughness", [0], 0.02)], HOURS[:5])
