"""The stacked path against the fit of each pipe alone, and the workers against one process."""

import os
import pty
import select
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import calib
from calib.fitting.fleet import batches
from calib.inference import solver
from calib.laws import register, registry
from calib.report.groups.page import groups_page
from tests.laws.test_registry import blasius
from tests.support import FLAGS, PIPE, readings


def pipes(count, faults=False):
    random, parts = np.random.default_rng(4), []
    for seed in range(count):
        rows, k_e = (
            (random.choice([5, 9, 20, 33]), 10 ** random.uniform(-5.3, -2.5))
            if faults
            else (12, 6e-4)
        )
        part = readings(rows, seed=seed, k_e=k_e).assign(Pipe=f"P{seed}")
        fault = seed % 10 * faults
        loss = part["Head loss (m)"].to_numpy(copy=True)
        loss[seed % rows] *= {1: 1.08, 2: 1.3, 3: np.nan, 4: -1}.get(fault, 1)
        loss *= np.exp(np.linspace(0, 0.1, rows) ** 2 * random.normal(0, 8, rows) * (fault == 5))
        part["Head loss (m)"] = loss + 0.15 * (fault == 6)
        if fault == 7:
            part.loc[0, ["Flow (m3/s)", "Head loss (m)"]] = 3.5e-4, 1e-3  # laminar
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("colebrook", {}),
        ("haaland", {"minor_loss": 0.5, "robust": True, "kind": "synthetic"}),
        ("colebrook", {"free": "head_offset", "diameter_error": "0.5 mm", "interval": "wald"}),
        ("mikhailov", {}),
    ],
)
def test_a_fleets_table_is_that_of_single_fits(law, options):
    fits = calib.fit_by(pipes(40, faults=True), "Pipe", law, **PIPE, **options)
    table = fits.to_frame().set_index("Pipe")
    assert not any(group.calibration for group in fits._groups)
    assert len(fits) == 40
    for name, fit in fits.items():
        row = table.loc[name]
        assert row["warnings"].split() == [warning.code for warning in fit.warnings]
        assert (row["rows_used"], row["rows_left_out"]) == tuple(
            fit.data[key] for key in ("rows_used", "rows_left_out")
        )
        assert row["rms_percent"] == pytest.approx(fit.metrics["rms_percent"], rel=1e-4)
        for parameter, estimate in fit.parameters.items():
            assert row[f"{parameter}_status"] == estimate.status
            shown = row[[f"{parameter}{end}" for end in ("", "_stderr", "_low", "_high")]]
            alone = [estimate.value, estimate.stderr, *estimate.interval]
            if estimate.status != "unidentified":
                margin = 1e-3 * (estimate.stderr or 0)
                shown = [np.nan if pd.isna(cell) else cell for cell in shown]
                np.testing.assert_allclose(shown, np.array(alone, float), 2e-3, margin)


def test_a_group_that_fails_in_a_stack_stops_no_other():
    table = pipes(9).assign(**{"D (mm)": 200.0})
    table.loc[table["Pipe"] == "P4", "D (mm)"] = [200.0, 201.0] * 6
    rig = {name: value for name, value in PIPE.items() if name != "diameter"}
    fits = calib.fit_by(table, "Pipe", free="diameter", fix={"k_e": "0.6 mm"}, **rig)
    assert (len(fits), list(fits.failures)) == (8, ["P4"])


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_every_backend_of_joblib_serves(backend, monkeypatch):
    monkeypatch.setattr(batches, "_CELLS_A_BATCH", 60)
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))
    register(blasius())
    alone = calib.fit_by(pipes(10), "Pipe", "my-blasius", jobs=1, **PIPE)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        spread = calib.fit_by(pipes(10), "Pipe", "my-blasius", **PIPE)
        assert [fit.to_json() for fit in spread.values()] == [f.to_json() for f in alone.values()]
    pd.testing.assert_frame_equal(spread.to_frame(), alone.to_frame())


def test_a_large_fleets_warnings_are_counted(command):
    pipes(210).to_csv("fleet.csv", index=False)
    out = command(
        "fit", "fleet.csv", *FLAGS, "--by", "Pipe", "--kind", "synthetic", "--verbose"
    ).out
    assert "Note (not_measured): All groups: The data are generated" in out


def test_results_do_not_depend_on_the_workers(monkeypatch):
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))
    monkeypatch.setattr(solver, "_CELLS_AT_ONCE", 5000)
    register(blasius())  # which the workers have never seen

    def texts(jobs):
        fits = calib.fit_by(pipes(10), "Pipe", "my-blasius", jobs=jobs, **PIPE)
        resampled = calib.fit(readings(), interval="bootstrap", jobs=jobs, **PIPE)
        return [fit.to_json() for fit in (*fits.values(), resampled)]

    assert texts(2) == texts(1)


def test_a_fleet_on_a_dask_cluster(command):
    pipes(10).to_csv("fleet.csv", index=False)
    run = ["fit", "fleet.csv", *FLAGS, "--by", "Pipe", "--json"]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        spread = command(*run, "--scheduler", cluster.scheduler_address).out
        assert cluster.scheduler.n_tasks >= 1
    assert spread == command(*run).out


def test_progress_shows_on_a_terminal_and_ctrl_c_leaves_no_file(tmp_path):
    pipes(1000).to_csv(tmp_path / "fleet.csv", index=False)
    terminal, attached = pty.openpty()
    run = [
        sys.executable,
        "-m",
        "calib",
        "fit",
        "fleet.csv",
        *FLAGS,
        "--by",
        "Pipe",
        "--out",
        "a.json",
    ]
    with subprocess.Popen(
        run,
        cwd=tmp_path,
        stderr=attached,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        shown = b""
        while b"Fitting" not in shown and select.select([terminal], [], [], 60)[0]:
            shown += os.read(terminal, 4096)
        child.send_signal(signal.SIGINT)
        while child.poll() is None or select.select([terminal], [], [], 0)[0]:
            shown += os.read(terminal, 4096) if select.select([terminal], [], [], 0.1)[0] else b""
    assert (child.returncode, b"Fitting" in shown, b"Traceback" in shown) == (130, True, False)
    assert [path.name for path in tmp_path.iterdir()] == ["fleet.csv"]


def test_ctrl_c_while_writing_leaves_no_file(tmp_path, monkeypatch):
    fit = calib.fit(readings(), **PIPE)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "a.json")
    assert list(tmp_path.iterdir()) == []


def test_a_groups_figures_keep_its_name_when_an_earlier_group_fails():
    table = calib.fit_by(pipes(3), "Pipe", **PIPE)
    failing, *others = table._groups
    failing.error = "its whole fit failed."
    titles = [each.title for each in groups_page(table).sections if each.key.startswith("group-")]
    assert titles == [f"Pipe: {group.name}" for group in others]
