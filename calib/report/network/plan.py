"""A plan of hydrant tests in words and tables, for the terminal and the app."""

from calib.network import Plan
from calib.network.results.plan import field_units, time_of_day
from calib.predict.display import display_unit
from calib.report.fit.wording import Table
from calib.report.page import Page, Section


def plan_page(plan: Plan) -> Page:
    layout, count = plan._layout, sum(group.determined for group in plan.groups.values())
    (flow, per_flow), (pressure, per_pressure), _ = field_units(layout)
    tests = [
        [
            str(number),
            test.flow_hydrant,
            f"{test.flow / per_flow:.1f}",
            test.residual_hydrant,
            *(f"{metres / per_pressure:.1f}" for metres in (test.static, test.drop)),
            test.watch,
        ]
        for number, test in enumerate(plan.tests, 1)
    ]
    headers = ["Test", "Flow hydrant", f"Flow, {flow}", "Residual hydrant"]
    headers += [f"Static, {pressure}", f"Drop, {pressure}", "Watch"]
    scale, unit = display_unit("", layout.formula.unit)

    def span(value: float, factor: float) -> str:
        low, high = (float(f"{scale * end:.3g}") for end in (value / factor, value * factor))
        return f"{low:g} to {high:g} {unit}".strip()

    groups = [
        [
            name,
            span(g.present, g.factor_now),
            span(g.present, g.factor),
            "yes" if g.determined else "no",
        ]
        for name, g in plan.groups.items()
    ]
    when = f" at {time_of_day(plan)}" if layout.duration else ""
    caution = (
        f"The flows leave customers {plan.min_pressure / per_pressure:.3g} {pressure}{when} even "
        "if the pipes are a good deal rougher than the model's. The real network may be worse "
        'still: put a gauge at the junction under "Watch", and open the hydrant slowly.'
    )
    table = Table(["Group", "95% interval now", "After the tests", "Determined"], groups, ())
    note = "The intervals are drawn about the present values. The tests will move them."
    return Page(
        f"Hydrant tests for {layout.name}",
        f"{len(tests)} tests would determine {count} of the {len(groups)} groups.",
        [
            Section("tests", "The tests", [Table(headers, tests, (0, 2, 4, 5)), caution]),
            Section("promise", "What they would show", [table, note]),
        ],
    )
