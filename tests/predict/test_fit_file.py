import json

import jsonschema
import pytest

import calib
from calib.predict import document, load, shipped_fits
from tests.support import FIELD, PIPE, ROOT, WATER, head_loss

SCHEMA = json.loads((ROOT / "calib/predict/fit.schema.json").read_bytes())
MINIMAL = """{"format": "calib-fit", "format_version": 1, "law": "colebrook",
"parameters": {"k_e": {"value": 6.1e-4, "unit": "m", "status": "fitted"}}}"""


def test_files_follow_the_schema():
    fits = [calib.fit(FIELD / name, **PIPE) for name in ("outliers.csv", "below-smooth.csv")]
    fits.append(calib.fit(FIELD / "clean.csv", "power", **PIPE))
    validator = jsonschema.Draft202012Validator(SCHEMA)
    for fit in [*fits, *map(load, shipped_fits())]:
        assert list(validator.iter_errors(json.loads(fit.to_json()))) == []


@pytest.mark.parametrize("method", ["profile", "bootstrap", "bayes"])
def test_the_same_input_gives_the_same_bytes(method, tmp_path):
    for name in "ab":
        calib.fit(FIELD / "clean.csv", interval=method, **PIPE).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert load(tmp_path / "a").to_json().encode() == (tmp_path / "a").read_bytes()


@pytest.mark.parametrize("version", range(1, document.FORMAT_VERSION + 1))
def test_a_file_of_each_format_version_opens_whole(version):
    path = ROOT / f"tests/files/format-{version}.json"
    fit, raw = load(path), json.loads(path.read_bytes())
    assert fit.to_dict() == raw
    fit, name = (fit.group("North"), "k_e[North]") if version >= 3 else (fit, "k_e")
    expected = head_loss(0.05, raw["parameters"][name]["value"])
    assert fit.head_loss(0.05, 0.2, 850, WATER.nu) == pytest.approx(expected)
    low, high = fit.head_loss_interval(0.05, 0.2, 850, WATER.nu, kind="prediction")
    assert low < expected < high


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_hand_written_file_opens_and_keeps_unknown_keys(write, encoding):
    fit = load(write(MINIMAL.replace('"law"', '"site": "Київ", "law"'), encoding=encoding))
    assert fit.to_dict()["site"] == "Київ"
    assert fit.parameters["k_e"].interval == (None, None)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('version": 1', 'version": 4', "newer"),
        ('version": 1', 'version": "1"', "format_version"),
        ("calib-fit", "other", "not a fit file"),
        ("6.1e-4", "NaN", "not a finite"),
        ("6.1e-4", "1e999", "not a finite"),
        ("6.1e-4", "-1e-4", "k_e.value"),
        ("6.1e-4", "true", "k_e.value"),
        ('"m"', '"mm"', "k_e.unit"),
        ('"unit"', '"value": 1, "unit"', "twice"),
        ('"k_e"', '"delta"', "not a parameter"),
        ("colebrook", "mikhailov", "alpha must be given"),
        ("colebrook", "darcy", "Unknown law"),
        ('"fitted"', '"fitted", "interval": [2, 1]', "interval"),
        ('"law"', '"uncertainty": {"draws": {"k_e": ["x"]}}, "law"', "draws"),
        ("}}}", "}", "not valid JSON"),
    ],
)
def test_a_damaged_file_is_refused_by_name(write, old, new, words):
    with pytest.raises(calib.InputError, match=rf"fit\.json: .*{words}"):
        load(write(MINIMAL.replace(old, new), "fit.json"))


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(calib.InputError, match="Did you mean tepaks-1958/used-steel"):
        load("tepaks/used-steel")
