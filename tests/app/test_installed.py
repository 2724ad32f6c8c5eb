"""The app as a user gets it: from a wheel, outside the checkout."""

import subprocess
import sys
import zipfile

from tests.app.support import User, running_app
from tests.support import ROOT


def test_it_runs_from_a_wheel(tmp_path, context):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    # A mark that shows which copy is served.
    with (site / "calib/app/templates/invitation.html").open("a") as template:
        template.write("From the wheel")
    (folder := tmp_path / "empty").mkdir()
    with running_app(folder, site) as app:
        user = User(context, app.address)
        assert "From the wheel" in user.text()
        user.find("#source").select_option("example:main.csv")
        assert "Roughness kₑ = 0.5" in user.text(".headline")
        assert not user.faults
