"""The form of `calib fit`."""

from collections.abc import Mapping
from typing import Any

from calib.app.forms import Field, Form, Panel, choices
from calib.cli.flags.fit import FIT
from calib.cli.flags.groups import flags_of
from calib.cli.flags.reading import READING, RIG
from calib.data.fluids import FLUIDS
from calib.data.settings import KINDS
from calib.laws import all_laws

FORM = Form(
    "pipe",
    FIT,
    [
        Panel(
            "The rig",
            [
                Field("diameter", "Bore", "200 mm"),
                Field("length", "Length", "850 m"),
                Field("temperature", "Temperature", "10 degC"),
                Field("minor_loss", "Fittings, Σζ", "2.5"),
            ],
        ),
        Panel(
            "The instruments, if known",
            [
                Field("gauge_accuracy", "Gauges, from the data sheet", "0.5 % of 10 bar"),
                Field("meter_accuracy", "Flow meter", "0.25 % of reading"),
                Field("diameter_error", "Bore's error", "1 mm"),
                Field("length_error", "Length's error", "2 m"),
                Field("flow_error", "Meter's bias", "1 %"),
                Field("head_error", "Gauges' bias", "0.5 % or 0.05 m"),
            ],
        ),
        Panel(
            "What to fit",
            [
                Field(
                    "law",
                    "Law",
                    choices=choices(*(law.name for law in all_laws()), default="colebrook"),
                ),
                Field("formula", "Or a formula", "f = c * Re^(-n)"),
                Field(
                    "free", "Also fit", usual=("head_offset", "minor_loss", "diameter", "viscosity")
                ),
                Field("fix", "Hold", "k_e=0.5 mm"),
                Field("starts", "Start from", "n=0.25"),
                Field("bounds", "Keep within", "n=0 .. 1"),
                Field("by", "One fit for each", "Pipe"),
                Field("robust", "Leave out the outliers"),
                Field("plain", "Plain least squares, with no zero error"),
                Field("all_regimes", "Fit laminar and transitional rows too"),
            ],
            folded=True,
        ),
        Panel(
            "Another fluid, or a manometer",
            [
                Field(
                    "fluid", "Fluid", choices=choices(*FLUIDS, default="as in the file, or water")
                ),
                Field("pressure", "Its pressure", "3 bar"),
                Field("density", "Density", "870 kg/m3"),
                Field("viscosity", "Viscosity", "32 cSt"),
                Field("gas_constant", "Gas constant", "518 J/(kg K)"),
                Field("compressibility", "Gas's Z", "0.98"),
                Field("manometer_fluid", "Manometer fluid", "mercury"),
                Field("atmosphere", "Atmosphere", "101.3 kPa"),
            ],
            folded=True,
        ),
        Panel(
            "A station's log",
            [
                Field("second_log", "A second file of the same log", upload=True),
                Field("time_tolerance", "Pair within", "2 min"),
                Field("keep_faults", "Keep surges, frozen stretches and dropouts"),
            ],
            folded=True,
        ),
        Panel(
            "Reading the file",
            [
                Field("columns", "Columns", "2=flow:L/s"),
                Field("where", "Only rows where", "Pipe=North"),
                Field("skip_rows", "Rows left out", "5,12-14"),
                Field("sheet", "Sheet", "2"),
                Field("table", "Table", "1"),
                Field("encoding", "Encoding", "cp1251"),
                Field(
                    "decimal", "Decimal mark", choices=choices("point", "comma", default="detect")
                ),
                Field(
                    "fanning",
                    "Friction factor",
                    choices={"": "not stated", "False": "Darcy's", "True": "Fanning's"},
                ),
                Field("kind", "Kind of data", choices=choices(*KINDS, default="measured")),
                Field("k_r", "Grain size", "0.4 mm"),
            ],
            folded=True,
        ),
        Panel(
            "Intervals",
            [
                Field(
                    "interval",
                    "Method",
                    choices=choices("bootstrap", "bayes", "wald", default="profile"),
                ),
                Field("priors", "Priors, for bayes", "k_e=0.5 mm +- 0.2 mm"),
                Field("flow_range", "Possible flows", "5 L/s .. 90 L/s"),
                Field("seed", "Seed", "1"),
            ],
            folded=True,
        ),
    ],
)


def preset(keywords: Mapping[str, Any]) -> dict[str, str]:
    """The fields for an example or a dataset: its own keywords, and nothing else about a rig."""
    shared = flags_of(RIG, READING).keys() & FORM.fields.keys()
    fields = {f"pipe.{keyword}": keywords.get(keyword, "") for keyword in sorted(shared)}
    return fields | FORM.filled(keywords, {})
