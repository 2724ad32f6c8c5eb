"""The two halves of `.ci/predictor`, which work in the current folder.

`record` writes every kind of fit file with the full package, and notes what it predicts. `check`
runs where only the thin predictor is installed, and must predict the same.
"""

import json
import sys
import warnings
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def predictions(fit):
    pipe = 0.2, None if fit.is_fitting else 850, 1.3e-6
    values = [fit.head_loss(0.04, *pipe), fit.flow(5, *pipe)]
    values.append(fit.pressure_drop(0.04, *pipe, density=1000))
    if fit.has_intervals:
        values += [*fit.head_loss_interval(0.04, *pipe), *fit.flow_interval(5, *pipe, level=0.999)]
    return [float(value) for value in values]


def record():
    import calib
    from calib.predict import load

    rig = {"length": 850, "temperature": 283.15}
    calib.fit(EXAMPLES / "main.csv", diameter=0.2, **rig).save("pipe.json")
    calib.fit(EXAMPLES / "main.csv", formula="f = c * Re^(-n)", diameter=0.2, **rig).save("f.json")
    calib.fit(EXAMPLES / "survey.csv", per={"k_e": "Pipe"}, **rig).save("joint.json")
    calib.ageing(EXAMPLES / "mains-tests.csv").save("survey.json")
    calib.ageing(EXAMPLES / "force-main.csv", diameter=0.25, length=1800).save("log.json")
    sources = ["pipe.json", "f.json", "joint.json#North", "survey.json#iron@50", "log.json"]
    sources.append("tepaks-1958/used-steel")
    for path in sorted((ROOT / "tests" / "files").glob("*.json")):
        content = json.loads(path.read_text("utf-8"))
        if content["format"] == "calib-network-fit":
            groups = content["parameters"].items()
            sources += [f"{path}#{name}" for name, each in groups if each["status"] == "fitted"]
        elif content["format"] == "calib-fit" and "groups" not in content:
            sources.append(str(path))
    Path("expected.json").write_text(json.dumps({x: predictions(load(x)) for x in sources}))


def check():
    from calib_predict import load, load_ageing

    installed = {each.name for each in metadata.distributions()}
    assert installed == {"numpy", "pipecalib-predict"}, installed
    assert find_spec("calib") is None
    assert all(
        str(file).startswith(("calib_predict/", "pipecalib_predict-"))
        for file in metadata.files("pipecalib-predict")
    )
    expected = json.loads(Path("expected.json").read_text())
    for source, values in expected.items():
        np.testing.assert_allclose(predictions(load(source)), values, rtol=1e-9, err_msg=source)
    assert load("pipe.json").verdict.level == "good"
    assert load_ageing("survey.json").of_material("iron", 50).k_e > 0
    print(f"The thin predictor agrees on {len(expected)} fits, with numpy {np.__version__}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # some of these fits are used beyond their range
    {"record": record, "check": check}[sys.argv[1]]()
