"""A command's workers: when they start, what they return, and that none is left behind.

Each case runs in a process of its own, since a process with other threads is never forked.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path
from textwrap import dedent

import pytest

from benchmarks.everyday_jobs import grid_plan
from tests.support import FLAGS, ROOT

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
LAWS = ["--law", "haaland", "--law", "colebrook", "--formula", "f = a*Re^-b"]
PRELUDE = """
import os, signal, threading, time
from calib import InputError
from calib._parallel import forking_allowed, in_parallel
signal.signal(signal.SIGINT, signal.default_int_handler)
parent = os.getpid()
def results(function, items=range(5), **keywords):
    with in_parallel(function, items, **keywords) as each:
        return list(each)
def in_workers():
    return parent not in results(lambda _: os.getpid())
"""


def start(script):
    command = [sys.executable, "-c", PRELUDE + dedent(script)]
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(command, text=True, start_new_session=True, **pipes)


def printed(script):
    out, err = start(script).communicate(timeout=60)
    assert err == ""
    return out.splitlines()


def test_workers_need_permission_and_no_other_thread():
    script = """
        print(in_workers())
        with forking_allowed():
            print(in_workers())
            print(all(results(lambda _: set(results(lambda _: os.getpid())) == {os.getpid()})))
            threading.Thread(target=time.sleep, args=[60], daemon=True).start()
            print(in_workers())
    """
    assert printed(script) == ["False", "True", "True", "False"]


def test_results_keep_their_order_and_an_error_ends_the_other_tasks():
    script = """
        from calib.data.advice import Question
        def refuse(number):
            time.sleep(600 * number)
            raise Question("refused", {"length": "LENGTH"})
        with forking_allowed():
            print([made() for made in results(lambda n: lambda: n * n, effort=lambda n: n)])
            try:
                results(refuse)
            except InputError as error:
                print(error.gaps)
    """
    assert printed(script) == ["[0, 1, 4, 9, 16]", "{'length': 'LENGTH'}"]


def test_the_work_is_done_if_a_worker_is_killed_or_cannot_start():
    script = """
        def killed(number):
            if number == 4 and os.getpid() != parent:
                os.kill(os.getpid(), signal.SIGKILL)
            return number
        def only_one(forks=[os.fork]):
            if not forks:
                raise BlockingIOError
            return forks.pop()()
        with forking_allowed():
            print(results(killed))
            os.fork = only_one
            print(results(killed))
    """
    assert printed(script) == ["[0, 1, 2, 3, 4]"] * 2


@pytest.mark.parametrize(("send", "number"), [("killpg", "SIGINT"), ("kill", "SIGKILL")])
def test_no_worker_outlives_the_command(send, number):
    script = """
        def wait(_):
            os.write(1, b"%d\\n" % os.getpid())
            time.sleep(600)
        try:
            with forking_allowed():
                results(wait, range(2))
        except KeyboardInterrupt:
            pass
    """
    child = start(script)
    assert len({child.pid, int(child.stdout.readline()), int(child.stdout.readline())}) == 3
    getattr(os, send)(child.pid, getattr(signal, number))
    # The pipes close only when every process that holds them has ended.
    assert child.communicate(timeout=60) == ("", "")


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", ROOT / "examples/main.csv", *FLAGS, *LAWS, "--json", "--report", "r.html"],
        ["fit", ROOT / "examples/survey.csv", *FLAGS[2:], "--by", "Pipe", "--by", "year", "--json"],
        ["network", "plan", "../grid.inp", "--json"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_command_writes_the_same_bytes_on_one_core(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid_plan(900)  # Its 250 tests make two parts.
    # The command says on standard error whether it forked.
    script = """
        import os, sys
        from calib.cli import main
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv.pop(1))])
        os.register_at_fork(after_in_child=lambda: os.write(2, b"forked"))
        main()
    """
    written = []
    for cores in "12":
        Path(cores).mkdir()
        command = [sys.executable, "-c", dedent(script), cores, *map(str, arguments)]
        done = subprocess.run(command, cwd=cores, capture_output=True, check=False)
        assert (done.returncode, b"forked" in done.stderr) == (0, cores == "2"), done.stderr
        written.append([done.stdout, *(path.read_bytes() for path in Path(cores).iterdir())])
    assert written[0] == written[1]
