"""The flags that say how to read a file, and what pipe and fluid it is about."""

from calib.cli.flags.groups import Flag, Group, mapping, switch

RIG = Group(
    "The pipe and the fluid, if the file does not give them",
    Flag("diameter", 'The bore, such as "200 mm".'),
    Flag("length", 'The length between the gauges, such as "850 m".'),
    Flag("fluid", "A common fluid by name, such as air or ethanol; water if not given."),
    Flag("temperature", 'The temperature of the fluid, such as "10 degC".'),
    Flag("pressure", 'The pressure of a named gas: "3 bar" (absolute) or "2 barg".'),
    Flag("density", 'The density of another fluid, such as "870 kg/m3".'),
    Flag("viscosity", 'The viscosity of another fluid: "32 cSt" or "28 mPa s".'),
    Flag("gas_constant", 'For a gas: "518 J/(kg K)", or its molar mass, "16 g/mol".'),
    Flag("compressibility", "A gas's compressibility factor Z; 1 if not given."),
    Flag("k_r", "The geometric height of the roughness, if it was measured."),
    Flag("manometer_fluid", 'Such as mercury, air (an inverted manometer) or "1590 kg/m3".'),
    Flag("atmosphere", 'For absolute beside gauge pressures; "101.325 kPa" if not given.'),
)
READING = Group(
    "Reading the file",
    mapping(
        "columns",
        'What a column is, as in "2=flow:L/s", or a formula: "{Pulses} * 2.5=flow:mL/s".',
        "COLUMN=ROLE:UNIT",
        "--column",
    ),
    mapping("where", "Use only these rows.", "COLUMN=VALUE"),
    Flag("skip_rows", 'Leave out these data rows, such as "5,12-14".', metavar="ROWS"),
    Flag("sheet", "A workbook's sheet, by name or number."),
    Flag("table", "One of several tables on a sheet, by number or title, or all."),
    Flag("encoding", "A text file's encoding, if it is not detected."),
    Flag("decimal", "The decimal mark.", metavar="point|comma"),
    Flag(
        "fanning",
        "Whose friction factor the file holds.",
        bool | None,
        spelling="--fanning/--darcy",
    ),
    Flag(
        "second_log",
        "A second file of the same log, such as pressures that were logged apart from the flow.",
        metavar="FILE",
    ),
    Flag(
        "time_tolerance",
        "How far apart in time a flow and a pressure may be and still be paired, such as "
        '"2 min"; the logging interval if not given.',
    ),
    switch("keep_faults", "Keep a log's surges, frozen stretches and dropouts."),
    Flag("kind", "What the data are: measured (the default), summary, curve or synthetic."),
)
