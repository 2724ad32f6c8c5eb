"""calib fit"""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from calib.cli import flags
from calib.cli.fit_flags import FIT
from calib.cli.groups import Text, Texts, takes


@takes(*FIT)
def fit(
    data: flags.Data,
    law: str,
    by: Texts,
    out: Path | None,
    report: Path | None,
    json: bool,
    scheduler: Text,
    **options: Any,
) -> None:
    """Fit a law to a dataset or to your measurements.

    Example: calib fit main.xlsx --diameter "200 mm" --length "850 m" --temperature "10 degC"
    --report main.html
    """
    from calib.cli.fit_run import run
    from calib.fitting.workers import cluster

    if scheduler and options["jobs"] is None:
        options["jobs"] = -1
    keywords: Any = options
    with cluster(scheduler) if scheduler else nullcontext():
        run(data, law, list(dict.fromkeys(by or [])), keywords, out, report, json)
