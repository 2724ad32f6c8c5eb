import os
import subprocess
import sys
import zipfile

from tests.support import ROOT


def test_a_wheel_reproduces_offline_in_an_empty_folder(tmp_path, offline):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)  # the wheel is made from the sdist
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    (folder := tmp_path / "empty").mkdir()
    script = "import calib.cli; print(calib.__file__); calib.cli.main(['reproduce'])"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    out = subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment)
    lines = out.decode().splitlines()
    assert lines[0].startswith(str(tmp_path / "site"))
    assert sum("calib datasets fetch" in line for line in lines) == 1
    assert {line[:1] for line in lines} >= set("Δamkτασ")
    assert (tmp_path / "site/calib/predict/fit.schema.json").exists()
    assert (folder / "calib-out/fits/tepaks-1958/used-steel.json").exists()
    page = (folder / "calib-out/reports/index.html").read_text(encoding="utf-8")
    for words in (
        "σ ≈ 10.9, not the published 7.5",
        "synthetic stand-in",
        "curves, and not from his points",
    ):
        assert words in page
