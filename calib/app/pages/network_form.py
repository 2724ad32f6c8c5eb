"""The forms of `calib network fit` and `calib network plan`."""

from calib.app.forms import Field, Form, Panel, choices
from calib.cli.flags.network import NETWORK_FIT, NETWORK_PLAN
from calib.data.settings import KINDS
from calib.network.settings import FREEABLE

FORM = Form(
    "network",
    NETWORK_FIT,
    [
        Panel(
            "What to fit",
            [
                Field(
                    "groups",
                    "Groups of pipes; by bore if not given",
                    choices={"tags": "Use the model's tags"},
                    upload=True,
                ),
                Field("free", "Also fit", usual=tuple(FREEABLE)),
                Field("per_pipe", "Let each pipe depart from its group"),
                Field("keep_ratios", "Keep the ratios within a group"),
                Field("robust", "Leave out the outliers"),
            ],
        ),
        Panel(
            "Testing the result",
            [
                Field("validate_from", "Hold back from", "24 h"),
                Field("bands", "Acceptance bands", "85% within 0.5 m"),
            ],
        ),
        Panel(
            "What the logs hold",
            [
                Field("sensors", "A sensors' file, if you have one", upload=True),
                Field("wide", "Each column is", "head:m"),
                Field("pressure_error", "Pressure error", "0.2 m"),
                Field("flow_error", "Flow error", "2 %"),
                Field("model_units", "Readings with no unit are in the model's"),
                Field("keep_suspect", "Keep loggers that seem dead or frozen"),
            ],
            folded=True,
        ),
        Panel(
            "Dates and files",
            [
                Field("start", "Hour 0 is", "2026-03-27 00:00"),
                Field(
                    "dates",
                    "Dates",
                    choices={"": "detect", "dmy": "day first", "mdy": "month first"},
                ),
                Field("timezone", "Time zone", "Europe/London"),
                Field("step", "A reading every", "15 min"),
                Field("sheet", "Sheet", "2"),
                Field("encoding", "Encoding", "cp1251"),
                Field(
                    "decimal", "Decimal mark", choices=choices("point", "comma", default="detect")
                ),
                Field("kind", "Kind of data", choices=choices(*KINDS, default="measured")),
            ],
            folded=True,
        ),
        Panel(
            "What is known beforehand",
            [
                Field("priors", "Priors", "iron=1 mm +- 0.5 mm"),
                Field("demand_error", "Demands may be off by", "20%"),
                Field("prior_factor", "Prior's factor", "1.4"),
                Field("roughness_range", "Roughness range", "60 .. 150"),
                Field(
                    "zones",
                    "Demand zones; by pattern if not given",
                    choices={"tags": "Use the model's tags"},
                    upload=True,
                ),
            ],
            folded=True,
        ),
    ],
)

# The plan takes its groups and its errors from the fields of the fit.
PLAN_FORM = Form(
    "network",
    NETWORK_PLAN,
    [
        Panel(
            "Planning hydrant tests",
            [
                Field("tests", "Number of tests", "10"),
                Field("min_pressure", "Customers must keep", "14 m"),
                Field("max_flow", "A hydrant gives at most", "60 L/s"),
                Field("at", "Time of day", "10:00"),
                Field("hydrants", "Junctions with a hydrant; all if not given", upload=True),
                Field("fit", "An earlier fit to add to", upload=True),
            ],
            folded=True,
        )
    ],
)
EXAMPLE = {f"network.{keyword}": "" for keyword in FORM.fields} | {
    "network.model": "example:scada/town.inp",
    "network.logs": "example:scada/export.csv",
    "network.sensors": "example:scada/sensors.csv",
    "network.map": "",
    "network.groups": "tags",
    "network.validate_from": "24 h",
    "network.kind": "synthetic",
}
