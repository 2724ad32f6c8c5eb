import csv
import json

import numpy as np
import pytest

import calib
from calib import pipes
from calib.laws import all_laws
from calib.predict import from_law, load
from tests.laws.test_every_law import planted
from tests.support import FLAGS, GRAVITY, PIPE, ROOT, WATER, head_loss, readings

ANY_RANGE = pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")
EXAMPLES = list(
    csv.DictReader((ROOT / "datasets/published/tepaks_examples.csv").read_text().splitlines())
)
ZONES = from_law("zones", k_e=1e-4)


@pytest.fixture(scope="module")
def main():
    return calib.fit(readings(), **PIPE, diameter_error="1 mm")


@pytest.mark.parametrize("row", EXAMPLES[:7], ids=lambda row: row["example"])
def test_tepaks_examples_of_slope_and_flow(row):
    fit, line = (
        f"tepaks-1958/{row['material']}",
        {"diameter": float(row["design_mm"]) / 1000, "length": 1},
    )
    if row["find"] == "slope":
        found = pipes.head(fit, flow=float(row["flow_m3_s"]), **line)
    else:
        found = pipes.flow(fit, head=float(row["slope"]), **line)
    assert getattr(found, found.unknown) == pytest.approx(float(row["answer"]), rel=0.005)
    assert found.phi == pytest.approx(float(row["phi"]), rel=0.005)
    assert found.zone == ("rough" if row["phi"] == "1.0" else "transition")


def test_tepaks_examples_of_size():
    duty = {"flow": 0.05, "head": 2.6, "length": 1000}
    small = pipes.choose_size(
        "tepaks-1958/used-steel", "gost3262-55", flow=0.015, head=10, length=1000
    )
    assert (small.size.name, small.size.bore, small.size.design) == (
        "DN150 165 × 4.5",
        0.156,
        0.155,
    )
    assert small.at_duty.conveyance == pytest.approx(0.170, rel=0.005)
    steel = pipes.choose_size("tepaks-1958/used-steel", "gost3101-46", wall=0.01, **duty)
    assert steel.size.name == "325 × 10"
    assert steel.capacity == pytest.approx(0.0521, rel=0.005)
    iron = "tepaks-1958/used-cast-iron"
    assert pipes.choose_size(iron, "gost5525-50", **duty).size.name == "DN350"
    assert pipes.flow(iron, head=2.6, length=1000, diameter=0.3).flow == pytest.approx(
        0.0486, rel=0.005
    )


@ANY_RANGE
@pytest.mark.parametrize(
    "law", [law.name for law in all_laws() if law.name != "laminar" and not law.for_gas]
)
def test_the_three_problems_invert_one_another(law):
    random, count = np.random.default_rng(6), 400
    fit = from_law(law, **planted(law))
    diameter, reynolds = 10 ** random.uniform(-2, 0, count), 10 ** random.uniform(0, 8, count)
    line = {
        "length": diameter * 10 ** random.uniform(1, 5, count),
        "viscosity": 10 ** random.uniform(-6.5, -5, count),
        "minor_loss": random.choice([0, 3, 40], count),
        "outflow": ("free", "submerged")[len(law) % 2],
    }
    flow = reynolds * np.pi / 4 * diameter * line["viscosity"]
    head = pipes.head(fit, flow=flow, diameter=diameter, **line).head
    for found, truth in (
        (pipes.flow(fit, head=head, diameter=diameter, **line), flow),
        (pipes.diameter(fit, head=head, flow=flow, **line), diameter),
    ):
        assert (found.answers > 0).all()
        misses = np.abs([getattr(found, found.unknown) / truth - 1, found.other / truth - 1])
        assert np.nanmin(misses, axis=0).max() < 1e-9


def test_the_head_by_hand():
    fit, line = (
        from_law("colebrook", k_e=6e-4),
        {"diameter": 0.2, "length": 850, "viscosity": WATER.nu},
    )
    jet = (0.05 / (np.pi * 0.01)) ** 2 / (2 * GRAVITY)
    found = pipes.head(fit, flow=0.05, minor_loss=4, outflow="free", lift=7, **line)
    assert found.head == pytest.approx(7 + head_loss(0.05, minor_loss=4) + jet)
    assert found.flow == pytest.approx(found.conveyance * np.sqrt(head_loss(0.05) / 850))
    assert pipes.head(fit, flow=0.05, allowance=0.1, **line).head == pytest.approx(
        1.1 * head_loss(0.05)
    )
    slow = pipes.head(fit, flow=1e-4, outflow="free", **line)
    poiseuille = 128 * WATER.nu * 850 * 1e-4 / (np.pi * GRAVITY * 0.2**4)
    assert (slow.head, slow.zone) == (pytest.approx(poiseuille + 2 * jet / 500**2), "laminar")


def test_the_length_beyond_which_local_losses_stop_mattering():
    fit, line = from_law("power", k=0.053, tau=0.2076), {"head": 90, "diameter": 0.1}
    length = pipes.flow(fit, length=100, minor_loss=9, **line).long_from(0.02)
    flows = pipes.flow(fit, length=length, minor_loss=[9, 0], **line).flow
    assert flows[0] / flows[1] == pytest.approx(0.98)


def test_reverse_flow_no_flow_and_nan():
    found = pipes.flow(ZONES, head=[3, 5, 7, np.nan], lift=5, diameter=0.1, length=100)
    assert found.flow[0] == -found.flow[2] < 0
    assert found.flow[1] == 0
    assert np.isnan(found.flow[3])
    assert pipes.flow(ZONES, head=[], diameter=0.1, length=1).flow.shape == (0,)


@pytest.mark.parametrize(("reynolds", "answers"), [(2320, 0), (1e4, 0), (5e5, 2)])
def test_a_jump_gives_two_answers_or_none(reynolds, answers):
    flow, line = reynolds * np.pi / 4 * 0.1 * 1.3e-6, {"length": 100}
    head = pipes.head(
        ZONES, flow=[flow * 0.99999, flow * 1.00001], diameter=0.1, **line
    ).head.mean()
    for solve, known in ((pipes.flow, {"diameter": 0.1}), (pipes.diameter, {"flow": flow})):
        with pytest.warns(
            calib.RangeWarning, match="jumps near Re.*so " + ("two" if answers else "no")
        ):
            found = solve(ZONES, head=head, **known, **line)
        assert found.answers == answers
        if answers:
            both = {found.unknown: [getattr(found, found.unknown), found.other], **known}
            assert pipes.head(ZONES, **both, **line).head == pytest.approx([head, head], rel=1e-11)
            assert found.reynolds < reynolds
        else:
            assert found.reynolds == pytest.approx(reynolds)


def test_intervals_follow_the_roughness_interval(main):
    low, high = main.parameters["k_e"].interval
    line = {"length": 850, "viscosity": WATER.nu}
    ends = pipes.head(main, flow=0.05, diameter=0.2, **line).interval()
    assert ends == pytest.approx([head_loss(0.05, low), head_loss(0.05, high)], rel=1e-3)
    least, most = pipes.flow(main, head=[5, 15], diameter=0.2, **line).interval()
    assert head_loss(least, high) == pytest.approx([5, 15], rel=1e-3)
    assert head_loss(most, low) == pytest.approx([5, 15], rel=1e-3)
    with pytest.warns(calib.RangeWarning):
        widest = pipes.diameter(main, flow=0.05, head=10, **line).interval()[1]
    assert head_loss(0.05, high, widest) == pytest.approx(10, rel=1e-3)


@ANY_RANGE
def test_the_probability_that_a_size_passes(main):
    size = next(size for size in pipes.sizes("asme-40") if size.name.startswith("NPS 8"))
    for k_e, expected, safe in (
        (main.parameters["k_e"].value * 1.001, 0.5, "NPS 10"),
        (main.parameters["k_e"].interval[1], 0.975, "NPS 8"),
    ):
        head = head_loss(0.05, k_e, size.design)
        found = pipes.choose_size(
            main, "asme-40", flow=0.05, head=head, length=850, viscosity=WATER.nu
        )
        assert (found.size, found.probability) == (size, pytest.approx(expected, abs=0.01))
        assert found.safe.name.startswith(safe)


def test_sizes():
    with (ROOT / "datasets/published/reshetnikova_table4.csv").open() as stream:
        for row in csv.DictReader(stream):
            if standard := {"pe100": "pe-sdr17", "pe80": "pe-sdr13.6"}.get(row["pipe"]):
                assert f"{row['outer_mm']} × {row['wall_mm']}" in [
                    s.name for s in pipes.sizes(standard)
                ]
    gost = ("gost3262-55", "gost3262-55-reinforced", "gost3101-46", "gost4015-52", "gost5525-50")
    assert sum(len(pipes.sizes(name)) for name in gost) == 158
    assert pipes.sizes(gost[1])[5].bore == 0.03425  # misprinted as 31.25


def test_the_table_is_tepaks_and_the_curves_are_kyivs(command):
    table = pipes.design_table("tepaks-1958/used-cast-iron", "gost5525-50").set_index("size")
    assert table.loc["DN200", ["K_m3_s", "A_s2_m6"]].tolist() == pytest.approx(
        [0.331, 9.11], rel=0.005
    )
    assert (pipes.design_table("snip/plastic", "pe-sdr11")["speed_m_s"] == 1).all()
    out = command("pipe", "charts", "kyiv/steel", "--diameter", "50 mm .. 1 m", "--json").out
    assert json.loads(out)[0]["velocity_characteristic"][-1] == pytest.approx(39.42, rel=1e-3)


def test_the_chart_gives_the_phi_of_tepaks_examples():
    line = pipes.line.Line.build(load("tepaks-1958/used-cast-iron"), 1.0)
    chart = pipes.design_charts.charts(line, (0.199, 1), None)
    assert np.interp(0.476, chart.speeds, chart.phi_by_speed[:, 0]) == pytest.approx(
        1.14, abs=0.006
    )
    assert np.interp(0.00227, chart.gradients, chart.phi_by_gradient[:, 0]) == pytest.approx(
        1.14, abs=0.006
    )


def test_the_commands(command, main):
    main.save("main.json")
    found = json.loads(
        command("pipe", "flow", "main.json", *FLAGS, "--head", "1 bar", "--json").out
    )
    assert found["head"] == pytest.approx(1e5 / (WATER.rho * GRAVITY))
    assert found["interval"][0] < found["flow"] < found["interval"][1]
    duty = ["--flow", "50 L/s", "--head", "20 m", "--length", "850 m"]
    assert (
        "probability" in command("pipe", "diameter", "main.json", *duty, "--sizes", "pe-sdr17").out
    )
    new, used, plastic = json.loads(command("pipe", "materials", *duty, "--json").out)
    assert plastic["diameter"] < new["diameter"] < used["diameter"]
    assert "K_low" in command("pipe", "table", "main.json", "--out", "k.xlsx", "--json").out
    assert "Head = 0 m" in command("pipe", "head", "main.json", *FLAGS, "--flow", "0 L/s").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--lift", "30 m"], "No diameter"),
        (["--minor-loss", "2", "--allowance", "5 %"], "not both"),
        (["--allowance", "10"], "allowance must be between"),
        (["--outflow", "open"], "outflow"),
        (["--head", "3 bara"], "--head is a gauge pressure"),
        (["--sizes", "gost3262-55"], "large enough"),
        (["--sizes", "gost3101-46", "--wall", "1 mm"], "It has 5, 6"),
        (["--sizes", "pvc"], "Unknown sizes"),
        (["--flow", "1e-9 L/s"], "closed by its roughness"),
        (["--flow", "1e9 L/s"], "wide"),
    ],
)
def test_bad_input(command, arguments, words):
    duty = ["--flow", "50 L/s", "--head", "20 m", "--length", "850 m"]
    assert (
        words
        in command("pipe", "diameter", "tepaks-1958/used-steel", *duty, *arguments, status=2).err
    )
