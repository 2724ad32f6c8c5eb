"""calib fit"""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from calib.cli import flags
from calib.cli.flags import Text, Texts, takes
from calib.cli.output import exit_if_doubtful


@takes("fit")
def fit(
    data: flags.Data,
    by: Texts,
    out: Path | None,
    report: Path | None,
    json: bool,
    strict: bool,
    scheduler: Text,
    **options: Any,
) -> None:
    """Fit a law to a dataset or to your measurements.

    Example: calib fit main.xlsx --diameter "200 mm" --length "850 m" --temperature "10 degC"
    --report main.html
    """
    from calib.cli.fit_run import run
    from calib.inference.workers import cluster

    if scheduler and options["jobs"] is None:
        options["jobs"] = -1
    with cluster(scheduler) if scheduler else nullcontext():
        is_good = run(data, by or [], options, out, report, json)
    exit_if_doubtful(strict, is_good)
