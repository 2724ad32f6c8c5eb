"""What the server refuses. Every request here goes to the app that the test has started."""

import http.client
import json
import signal
import stat

import pytest

from calib.app import server
from calib.app.server import MOST_TABS
from calib.data.tables.grid import MOST_BYTES
from tests.app.support import running_app
from tests.support import PIPE, readings

ROWS = readings().to_csv(index=False)
RIG = {f"pipe.{name}": text for name, text in PIPE.items()}


def ask(app, path, body=None, method="POST", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", app.port, timeout=60)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, path, body, headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def open_tab(app):
    return ask(app, "/open")[1]


def upload(app, tab, name="rows.csv"):
    return json.loads(ask(app, f"/upload?name={name}", ROWS, x_tab=tab)[1])


def view(app, tab, name, values):
    status, html = ask(app, f"/view/{name}", json.dumps(values), x_tab=tab)
    assert status == 200
    return html


def test_it_listens_on_loopback_and_says_when_a_port_is_taken(app):
    with server._listen(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"
    with pytest.raises(ValueError, match="Leave out --port"):
        server._listen(app.port)


def test_another_sites_host_or_origin_is_refused(app):
    own = f"127.0.0.1:{app.port}"
    assert ask(app, "/open", origin=f"http://{own}")[0] == 200
    assert ask(app, "/", method="GET", host=f"localhost:{app.port}")[0] == 200
    for host in (f"other.test:{app.port}", f"{own}.other.test", "127.0.0.1:1", ""):
        assert ask(app, "/", method="GET", host=host)[0] == 403
    for origin in ("http://other.test", "null", "http://127.0.0.1:1", f"http://{own}.other.test"):
        assert ask(app, "/open", origin=origin)[0] == 403


def test_no_path_in_a_request_is_read(app):
    (private := app.folder / "private.csv").write_text(ROWS)
    tab = open_tab(app)
    rows = {"pipe.data": upload(app, tab)["key"], **RIG}
    for path in (str(private), "private.csv", f"example:{private}", "dataset:private.csv"):
        for name, values in (
            ("sheet", {"pipe.data": path}),
            ("sheet", {**rows, "pipe.second_log": path}),
            ("use", {"use.file": path}),
            ("sensors", {"network.model": path, "network.logs": path}),
        ):
            assert "not given in this tab" in view(app, tab, name, values)
        assert "no shipped fit" in view(app, tab, "use", {"use.fit": path})
    # Flags that name files and are no fields are not taken at all.
    html = view(app, tab, "answer", rows | {"pipe.prior_from": str(private), "pipe.out": "x.json"})
    assert "Roughness" in html
    assert "private" not in html
    for path in ("/static/../server.py", "/static/..%2Fserver.py", "/private.csv"):
        assert ask(app, path, method="GET")[0] == 404


def test_a_files_name_cannot_choose_its_folder(app):
    tab = open_tab(app)
    assert upload(app, tab, "../../../escaped.csv")["name"] == "escaped.csv"
    (stored,) = app.folder.rglob("escaped.csv")
    private = app.folder / stored.relative_to(app.folder).parts[0]
    assert private.name.startswith("calib-app-")
    assert stat.S_IMODE(private.stat().st_mode) == 0o700
    assert upload(app, tab, "..")["name"] == "upload"
    assert upload(app, tab, "n" * 999 + ".csv")["name"].endswith("n.csv")
    for _ in range(MOST_TABS):  # which drops the tab
        open_tab(app)
    assert not stored.exists()


def test_a_tab_cannot_use_anothers_files_or_results(app):
    first, second = open_tab(app), open_tab(app)
    values = {"pipe.data": upload(app, first)["key"], **RIG}
    assert "Download" in view(app, first, "fit", values)
    assert ask(app, "/download/fit/0", json.dumps(values), x_tab=first)[0] == 200
    assert "not given in this tab" in view(app, second, "sheet", values)
    assert ask(app, "/download/fit/0", json.dumps(values), x_tab=second)[0] == 404
    assert ask(app, "/download/fit/0")[0] == 410


def test_what_is_too_large_or_no_form_is_refused(app):
    tab = open_tab(app)
    status, text = ask(app, "/upload?name=big.csv", x_tab=tab, content_length=str(MOST_BYTES + 1))
    assert (status, text) == (413, "That is over the limit of 200 MB.")
    assert not list(app.folder.rglob("big.csv"))
    undeclared = iter([b" " * (server.MOST_FORM_BYTES + 1)])
    assert ask(app, "/view/fit", undeclared, x_tab=tab)[0] == 413
    for body in ("", "[]", '{"pipe.data": 1}', "[" * 100_000):
        assert ask(app, "/view/fit", body, x_tab=tab)[0] == 400


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "kill"])
def test_uploads_are_removed_at_exit(tmp_path, stop):
    with running_app(tmp_path) as app:
        upload(app, open_tab(app))
        assert list(tmp_path.rglob("rows.csv"))
        app.process.send_signal(stop)
        assert app.process.wait(30) == 0
    assert not list(tmp_path.iterdir())
