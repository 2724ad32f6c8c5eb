"""The groups of flags of `calib fit`, some of which `calib compare` shares."""

from pathlib import Path

from calib.cli.flags.groups import Flag, Group, Texts, mapping, switch
from calib.cli.flags.reading import READING, RIG
from calib.errors import InputError


def _flow_range(text: str) -> tuple[str, ...]:
    if text.count("..") != 1:
        raise InputError(
            f'--flow-range takes two flows, as in "20 m3/h .. 400 m3/h", not {text!r}.'
        )
    return tuple(end.strip() for end in text.split(".."))


MODEL = Group(
    "What to fit",
    Flag("law", "A name from `calib laws`; colebrook if not given."),
    Flag("formula", 'Or a formula of your own, such as "f = c * Re^(-n)".'),
    mapping("fix", 'Hold a parameter at a value, as in "head_offset=0.2 m".'),
    Flag(
        "free",
        "Also fit head_offset, minor_loss, entrance_loss, diameter, viscosity, or a parameter "
        "that the law holds.",
        Texts,
        metavar="NAME",
    ),
    Flag("minor_loss", "The sum of the loss coefficients of the fittings between the gauges."),
    mapping("starts", "Also start the search from this value.", spelling="--start"),
    mapping("bounds", 'Keep a parameter within these, as in "n=0 .. 1".', "NAME=LOW..HIGH"),
    switch("all_regimes", "Fit laminar and transitional rows too, with a law that spans them."),
    switch("robust", "Leave out the outliers, and list them."),
    Flag(
        "by",
        "One fit for each value of this column; or for each year, month or day.",
        Texts,
        metavar="COLUMN",
    ),
)
INSTRUMENTS = Group(
    "The instruments; an --*-error is a standard uncertainty that all rows share",
    Flag("flow_error", 'Of the flow meter, such as "1 %".'),
    Flag("head_error", 'Of the gauges: "0.5 %", or of their zero, "0.05 m" or "2 kPa".'),
    Flag("diameter_error", 'Of the bore, such as "1 mm".'),
    Flag("length_error", 'Of the length, such as "2 m".'),
    Flag(
        "gauge_accuracy",
        'The gauge as its data sheet has it: "0.5 % of 10 bar", "0.25 % of reading", or both '
        'joined by "+". Give it twice for two unlike gauges.',
        Texts,
    ),
    Flag("meter_accuracy", 'Likewise the meter: "0.25 % of reading" or "0.5 % of 100 L/s".'),
    switch("plain", "Plain least squares on ln λ: scatter that follows the loss, and no zero."),
)
INTERVALS = Group(
    "Intervals",
    Flag("interval", "The method: profile, bootstrap, bayes or wald.", str, default="profile"),
    mapping("priors", 'For bayes: "k_e=0.5 mm +- 0.2 mm".', "NAME=PRIOR", "--prior"),
    Flag("prior_from", "For bayes: take the priors from an earlier fit.", metavar="FIT"),
    Flag(
        "flow_range",
        'The flows at which a next reading could be taken: "20 m3/h .. 400 m3/h".',
        convert=_flow_range,
    ),
    Flag("seed", "The seed of the random draws and resamples.", int, default=0),
)
WORKERS = Group(
    "Parallel work",
    Flag("jobs", "The number of workers for groups and resamples; -1 for all cores.", int | None),
    Flag("scheduler", "Send that work to this Dask scheduler.", metavar="ADDRESS"),
)


STRICT = switch("strict", "Exit with the status 3 unless the verdict is good.")


def output(out: str, *more: Flag) -> Group:
    """--out, with this help, --report and --json."""
    return Group(
        "Output",
        Flag("out", out, Path | None),
        Flag("report", "Write an HTML report.", Path | None),
        switch("json", "Print only JSON, in SI units."),
        *more,
    )


FIT = (
    RIG,
    MODEL,
    output("Write the fit file; with --by, a table (.csv, .xlsx or .json).", STRICT),
    READING,
    INSTRUMENTS,
    INTERVALS,
    WORKERS,
)
COMPARE = (
    RIG,
    Group(
        "What to compare",
        Flag(
            "laws",
            "Only these; a name from `calib laws`, or fluids:METHOD.",
            Texts,
            spelling="--law",
        ),
        Flag("formula", 'Add a formula of your own: "mine: f = c * Re^(-n)".', Texts),
        switch("fluids", "Add the other methods of the fluids package."),
        Flag("roughness", "The k_e of the laws as published; else k_r, else it is fitted."),
        mapping("fix", 'A known offset of the gauges, as in "head_offset=0.2 m".'),
        Flag(
            "free", "Fit head_offset, minor_loss or diameter with each law.", Texts, metavar="NAME"
        ),
        *MODEL.only("minor_loss", "starts", "bounds", "all_regimes").flags,
        switch("robust", "Leave out the rows that are outliers from Colebrook's law."),
    ),
    output(
        "Write the whole table, as .csv or .xlsx.",
        switch("all", "Print every law and every column, and not only the ten best."),
    ),
    READING,
    INSTRUMENTS,
)
