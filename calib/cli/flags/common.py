"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from calib.cli.flags.groups import Text as Text
from calib.cli.flags.groups import Texts as Texts
from calib.cli.flags.groups import pairs as pairs

Data = Annotated[str, typer.Argument(help="A file, or a name from `calib datasets`.")]
Encoding = Annotated[Text, Option(help="A text file's, if it is not detected.")]
Decimal = Annotated[Text, Option(metavar="point|comma", help="The decimal mark.")]
Kind = Annotated[Text, Option(help="measured (default), summary, curve or synthetic.")]
Report = Annotated[Path | None, Option(help="An HTML report.")]
TableFile = Annotated[Path | None, Option(help="The whole table, as .csv or .xlsx.")]
FitName = Annotated[
    str, typer.Argument(help="A fit file, a name from `calib fits`, or a law with --fix.")
]
Coefficients = Annotated[
    Texts, Option(metavar="NAME=VALUE", help='For a law given by name: "k_e=0.5 mm".')
]
