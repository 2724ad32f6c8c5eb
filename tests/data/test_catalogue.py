import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

import calib
from calib.data import catalogue
from calib.data.catalogue import load_dataset


@pytest.mark.parametrize("card", catalogue.all_cards().values(), ids=lambda card: card.name)
def test_each_dataset_is_as_its_card_says(card, request):
    if card.files:
        request.getfixturevalue("downloaded")
    data = load_dataset(card.name)
    assert (len(data), data.source.kind) == (card.rows, card.kind)
    assert (data.usable()["friction_factor"] > 0.005).all()


def test_known_faults_are_flagged_or_left_out(downloaded):
    assert load_dataset("nikuradse").table.query("flag != ''")["row"].tolist() == [37]
    assert load_dataset("superpipe-honed").left_out()[0]["rows"] == [408]
    flagged = load_dataset("stanton-pannell").table.query("flag != ''")
    assert flagged["fluid"].value_counts().to_dict() == {"water": 5, "air": 2}
    senecal = load_dataset("senecal")
    assert senecal.table.query("flag != ''")["row"].tolist() == [26, 31, 32, 33, 34, 35, 101]
    assert len(senecal.usable()) == 173


@pytest.mark.parametrize(
    ("name", "k_e", "rms"), [("senecal", 6.9e-6, 1.3), ("huebscher", 7.3e-6, 1.9)]
)
def test_the_air_rigs_give_the_roughness_of_an_independent_fit(downloaded, name, k_e, rms):
    # That fit took every turbulent row that has a factor, those marked as outliers too.
    rows = load_dataset(name).table.dropna(subset="friction_factor")
    table = {"Re": rows["reynolds"], "lambda": rows["friction_factor"], "D (m)": rows["diameter"]}
    fit = calib.fit(pd.DataFrame(table))
    assert fit.parameters["k_e"].value == pytest.approx(k_e, abs=5e-8)
    assert fit.metrics["rms_percent"] == pytest.approx(rms, abs=0.05)
    assert rows["viscosity"].to_numpy() == pytest.approx(1.6e-5, rel=0.08)  # air's


def test_a_missing_or_altered_file_is_refused(offline, monkeypatch, write):
    with pytest.raises(calib.InputError, match="calib datasets fetch"):
        load_dataset("nikuradse")
    monkeypatch.setenv("CALIB_DATA_DIR", str(write("r_k\n1", "nikuradse_1.csv").parent))
    with pytest.raises(calib.InputError, match="SHA-256"):
        load_dataset("nikuradse")


@pytest.fixture
def served(offline, write, monkeypatch):
    """Make a card the only one, with its file on a loopback server."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    path = write("1e5, 0.018\n", "served.csv")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=path.parent))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    template = catalogue.get_card("superpipe-smooth")

    def card(name="served.csv", content=b"1e5, 0.018\n"):
        url = f"http://127.0.0.1:{server.server_port}/{name}"
        made = replace(
            template, files=[catalogue.PinnedFile(url, hashlib.sha256(content).hexdigest())]
        )
        monkeypatch.setattr(catalogue, "all_cards", lambda: {made.name: made})
        return made

    yield card
    server.shutdown()
    server.server_close()


def test_fetch_fills_the_cache(served, command):
    card = served()
    assert not card.is_available
    assert "served.csv" in command("datasets", "fetch").out
    assert load_dataset(card.name)["reynolds"].tolist() == [1e5]


@pytest.mark.parametrize(
    ("fault", "words"), [({"content": b"other"}, "SHA-256"), ({"name": "gone"}, "Cannot download")]
)
def test_a_failed_fetch_keeps_nothing(served, command, fault, words):
    served(**fault)
    assert words in command("datasets", "fetch", status=2).err
    assert list(catalogue.cache_folder().iterdir()) == []
