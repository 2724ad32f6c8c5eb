"""The groups of flags of `calib network`."""

from pathlib import Path

from calib.cli.flags.fit import STRICT, output
from calib.cli.flags.groups import Flag, Group, Texts, mapping, switch
from calib.cli.flags.reading import READING

LOGS = Group(
    "What the logs hold",
    Flag("wide", 'What a column for each node or link holds: "head:m".', metavar="KIND:UNIT"),
    Flag(
        "sensors",
        "Each logger's ID, kind, unit and height, and whether it drives the model. `calib network "
        "sensors` writes such a file; the word proposed accepts that map unseen.",
        metavar="FILE",
    ),
    switch("model_units", "Readings with no unit are in the model's."),
    Flag("pressure_error", 'A reading\'s standard error, such as "0.2 m"; else it is estimated.'),
    Flag("flow_error", 'Likewise: "2 %" or "0.5 L/s".'),
    switch("keep_suspect", "Keep the readings of loggers that seem dead or frozen."),
)
TIMES = Group(
    "Dates and times",
    Flag("start", "The date and time of the model's hour 0; else it is on the logs' first day."),
    Flag("dates", "Day or month first, where the dates do not show it.", metavar="dmy|mdy"),
    Flag("timezone", "The zone of the loggers' clock, such as Europe/London."),
    Flag("step", 'Use one reading every "15 min", or all; else a dense log is thinned.'),
)
FILES = Group("Reading the files", *READING.only("sheet", "encoding", "decimal", "kind").flags)
UNKNOWNS = Group(
    "What to fit",
    Flag(
        "groups",
        "A table of pipe and group; tags; or diameter, with the present roughness.",
        str,
        default="diameter",
    ),
    switch("keep_ratios", "Scale a group's pipes together, and do not set them equal."),
    switch("per_pipe", "Let each pipe depart from its group, as far as unseen sensors allow."),
    Flag(
        "free",
        "Also fit demands, valves, sources, offsets or leaks. A prior's standard deviation may "
        'follow, as in "demands=20%" or "offsets=0.2 m".',
        Texts,
        metavar="NAME",
    ),
    Flag("zones", "Which demands move together: pattern, tags, or a table of node and zone."),
    Flag("demand_error", 'How far demands may be off, as "20%", or 0; else the readings decide.'),
    mapping("priors", 'Such as "iron=1 mm +- 0.5 mm".', "GROUP=PRIOR", "--prior"),
    Flag(
        "prior_factor",
        "One standard deviation of the prior, as a factor; else 10 for k_e, 1.4 for C and n.",
        float | None,
    ),
    Flag("roughness_range", 'The roughness that a pipe may have, such as "60 .. 150".'),
    switch("robust", "Leave out the outliers, and list them."),
)
VALIDATION = Group(
    "Did it work?",
    Flag("validate_from", 'Keep the readings from "24 h", or from a date, out of the fit.'),
    Flag(
        "bands",
        'Acceptance bands; else "85% within 0.5 m, 95% within 0.75 m, all within 2 m".',
        Texts,
    ),
)
OUTPUT = output(
    "Write the calibrated INP.",
    Flag("fit_file", "Write the fit file here; else beside --out, as .json.", Path | None),
    STRICT,
)
NETWORK_FIT = (UNKNOWNS, VALIDATION, OUTPUT, LOGS, TIMES, FILES)
NETWORK_SENSORS = (
    output("Write the map as a sensors' file, to edit.").without("report"),
    LOGS.only("wide", "sensors"),
    FILES.without("kind"),
)
NETWORK_PLAN = (
    Group(
        "The tests",
        Flag("tests", "How many.", int, default=10),
        Flag("min_pressure", "What every customer must keep.", str, default="14 m"),
        Flag("max_flow", "The most that a hydrant can give.", str, default="60 L/s"),
        Flag("at", "Their time of day, such as 10:00; else the model's hour 0.", metavar="TIME"),
        Flag("hydrants", "A table of the junctions that have one; else all.", Path | None),
        Flag("fit", "An earlier fit's file, whose groups and findings they add to.", Path | None),
        Flag("pressure_error", "Of one reading of the gauge; else 0.2 m."),
        Flag("flow_error", "Of a hydrant's flow; else 3%."),
    ),
    UNKNOWNS.only("groups", "demand_error"),
    output("Write the blank sheet for the crew, as CSV.").without("report"),
)
