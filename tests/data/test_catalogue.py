import hashlib
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

import calib
from calib.data.catalogue import cards
from calib.data.catalogue.readers import load_dataset


@pytest.mark.parametrize("card", cards.all_cards().values(), ids=lambda card: card.name)
def test_each_dataset_is_as_its_card_says(card, request):
    if card.files:
        request.getfixturevalue("downloaded")
    data = load_dataset(card.name)
    assert (len(data), data.source.kind) == (card.rows, card.kind)
    assert (data["friction_factor"] > 0.005).all()


def test_known_faults_are_flagged_or_left_out(downloaded):
    assert load_dataset("nikuradse").table.query("flag != ''")["row"].tolist() == [37]
    assert load_dataset("superpipe-honed").left_out()[0]["rows"] == [408]
    flagged = load_dataset("stanton-pannell").table.query("flag != ''")
    assert flagged["fluid"].value_counts().to_dict() == {"water": 5, "air": 2}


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
    template = cards.get_card("superpipe-smooth")

    def card(name="served.csv", content=b"1e5, 0.018\n"):
        url = f"http://127.0.0.1:{server.server_port}/{name}"
        made = replace(template, files=[cards.Download(url, hashlib.sha256(content).hexdigest())])
        monkeypatch.setattr(cards, "all_cards", lambda: {made.name: made})
        return made

    yield card
    server.shutdown()
    server.server_close()


def test_fetch_fills_the_cache(served, command):
    card = served()
    assert not card.at_hand
    assert "served.csv" in command("datasets", "fetch").out
    assert load_dataset(card.name)["reynolds"].tolist() == [1e5]


@pytest.mark.parametrize(
    ("fault", "words"), [({"content": b"other"}, "SHA-256"), ({"name": "gone"}, "Cannot download")]
)
def test_a_failed_fetch_keeps_nothing(served, command, fault, words):
    served(**fault)
    assert words in command("datasets", "fetch", status=2).err
    assert list(cards.cache_folder().iterdir()) == []
