"""A network, in a real browser."""

import shlex
import shutil
from pathlib import Path

from tests.support import ROOT

EXAMPLES = ROOT / "examples"
START = "Confirm the sensors and calibrate"


def test_the_village_is_calibrated_to_the_commands_files(user, command):
    user.go("Calibrate a network")
    for name in ("village.inp", "village.csv"):
        user.drop(EXAMPLES / name)
        shutil.copy(EXAMPLES / name, ".")
    user.press("Use the model's tags")
    user.press(START)
    assert "Accepted: the written model meets" in user.text(".headline")
    assert user.find("#network\\.map img").count()
    files = user.check_command("network", command)
    assert files["village-calibrated.inp"] != (EXAMPLES / "village.inp").read_bytes()
    user.fill("network", pressure_error="0.1 m")
    assert "Out of date" in user.text()


def test_tests_are_planned_and_their_sheet_is_fitted(user, command):
    user.go("Calibrate a network")
    for name in ("village.inp", "village-hydrants.csv"):
        shutil.copy(EXAMPLES / name, ".")
    user.drop(EXAMPLES / "village.inp")
    user.press("Use the model's tags")
    user.press("Plan hydrant tests")
    user.find('[data-view="plan"] >> text=tests would determine').wait_for()
    arguments = shlex.split(user.text('[id="plan.command"]'))
    command(*arguments[1:])
    assert user.downloads("plan", False) == {arguments[-1]: Path(arguments[-1]).read_bytes()}
    user.drop(EXAMPLES / "village-hydrants.csv")
    user.press(START)
    user.find('[data-view="network"] >> text=3 of 4 groups determined').wait_for()


def test_a_proposed_map_is_corrected_and_a_run_is_cancelled(user, command):
    user.go("Calibrate a network")
    for name in ("town.inp", "export.csv"):
        user.drop(EXAMPLES / "scada" / name)
        shutil.copy(EXAMPLES / "scada" / name, ".")
    assert user.page.get_by_label("Node or link of P_J12").input_value() == "J12"
    user.page.get_by_label("Height of P_J31").fill("-1.2")
    user.page.get_by_label("Node or link of Estate meter").fill("PRV1")
    user.page.get_by_label("What Estate meter reads").select_option("inflow")
    user.fill("network", validate_from="24 h")
    user.press("Use the model's tags")
    user.press(START)
    user.press("Cancel")
    user.find('text="Cancelled."').wait_for()

    user.press(START)
    user.find("progress[value]").wait_for()
    user.find(".headline").wait_for()
    for words in (
        "Valve V2",
        "Each sensor over time",
        "readings within",
    ):  # the planted fault, and a band
        assert words in user.text()
    files = user.check_command("network", command, report=False)
    assert "Estate meter,PRV1,inflow,m3/h,,,yes" in files["confirmed-sensors.csv"].decode()
