"""calib reproduce"""

from pathlib import Path
from typing import Annotated

import typer

from calib._files import write_files
from calib.cli.output import Json, complain, say, show, show_json, stages


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("calib-out"),
    json: Json = False,
) -> None:
    """Re-derive the published coefficients, and write the fits and a report.

    Works offline. Datasets that have been downloaded add their studies.

    Example: calib reproduce --out results
    """
    with stages("Fitting and comparing the laws") as stage:
        from calib.report.studies.reproduction import headline_table, missing_line, report_files
        from calib.studies import reproduce as studies

        result = studies.reproduce()
        stage("Drawing the report")
        report = report_files(result)
    files: dict[Path, str | bytes] = {
        out / "fits" / f"{name}.json": fit.to_json() for name, fit in result.fits.items()
    }
    files |= {out / "reports" / name: content for name, content in report.items()}
    write_files(files)
    if result.missing:
        (complain if json else say)(missing_line(result))
    if json:
        show_json(
            [
                {
                    "parameter": name,
                    "case": case.label,
                    "fit": f"rederived/{case.name}",
                    **case.fit.to_dict()["parameters"][name],
                    "published": list(case.published[name].values()),
                    "dataset": case.fit.data["name"],
                    "kind": case.fit.data["kind"],
                }
                for case, name in result.headlines()
            ]
        )
        return
    say(
        f"Wrote {len(result.fits)} fits to {out / 'fits'} and the report to "
        f"{out / 'reports' / 'index.html'}.",
        "Intervals on curve and synthetic data are not experimental uncertainty.",
    )
    show(headline_table(result))
