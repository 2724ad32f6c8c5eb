"""The app's scripts also run in Firefox. Playwright needs a patched one, so this speaks BiDi."""

import json
import re
import subprocess

import pytest
from websockets.sync.client import connect

from tests.app.support import installed

# It chooses an example, halves the length, and returns the headline before and after.
USE = """(async () => {
    const until = async (found) => {
        while (!found()) await new Promise((done) => setTimeout(done, 50));
    };
    const text = (selector) => document.querySelector(selector)?.textContent ?? "";
    const put = (id, value, type) => {
        document.getElementById(id).value = value;
        document.getElementById(id).dispatchEvent(new Event(type, { bubbles: true }));
    };
    await until(() => text(".welcome"));
    put("source", "example:main.csv", "change");
    await until(() => text(".headline"));
    const first = text(".headline");
    put("pipe.length", "425 m", "input");
    await until(() => text(".command").includes("425 m") && text(".headline") !== first);
    return first + "|" + text(".headline");
})()"""


def test_an_example_is_fitted_and_changed(app, tmp_path):
    command = [installed("firefox-esr", "firefox"), "--headless", "--profile", tmp_path]
    # The browser's own requests go to the app as their proxy, which refuses them.
    proxy = {
        "type": 1,
        "http": "127.0.0.1",
        "http_port": app.port,
        "ssl": "127.0.0.1",
        "ssl_port": app.port,
    }
    settings = (f'user_pref("network.proxy.{key}", {json.dumps(x)});' for key, x in proxy.items())
    (tmp_path / "user.js").write_text("\n".join(settings))
    command += ["--remote-debugging-port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as firefox:
        try:
            address = next(filter(None, (re.search(r"ws://\S+", line) for line in firefox.stderr)))
            with connect(f"{address[0]}/session", proxy=None) as socket:

                def ask(method, **params):
                    socket.send(json.dumps({"id": 1, "method": method, "params": params}))
                    return json.loads(socket.recv(timeout=120))["result"]

                ask("session.new", capabilities={})
                tab = ask("browsingContext.create", type="tab")["context"]
                ask("browsingContext.navigate", context=tab, url=app.address, wait="complete")
                found = ask(
                    "script.evaluate", expression=USE, target={"context": tab}, awaitPromise=True
                )
        finally:
            firefox.terminate()
    before, after = (float(line.split()[3]) for line in found["result"]["value"].split("|"))
    assert before == pytest.approx(0.6, rel=0.05)  # as planted
    assert after > 5 * before
