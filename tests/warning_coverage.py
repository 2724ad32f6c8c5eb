"""A pytest plugin that fails a run of the whole suite if some warning code is not tested.

A code counts as tested when a passing test names it, and calib raised that warning during the same
test or in a fixture that the test shares with its module. A code that a test only mentions, builds
by hand or reads from a stored file does not count.
"""

import inspect
import re
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "calib"
# These only copy a warning that was raised elsewhere.
COPYING = {"document.py", "records.py", "opening.py"}
_in_test, _in_shared_fixture, _tested = set(), {}, set()


def pytest_sessionstart():
    from calib.predict import FitWarning

    original = FitWarning.__init__

    def recording(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        caller = Path(sys._getframe(1).f_code.co_filename)
        if caller.is_relative_to(PACKAGE) and caller.name not in COPYING:
            _in_test.add(self.code)

    FitWarning.__init__ = recording


@pytest.hookimpl(wrapper=True)
def pytest_fixture_setup(fixturedef):
    _in_test.clear()
    try:
        return (yield)
    finally:
        _in_shared_fixture[fixturedef.argname] = set(_in_test)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    _in_test.clear()
    result = yield
    raised = _in_test.union(*(_in_shared_fixture.get(name, ()) for name in item.fixturenames))
    if raised:
        given = getattr(item, "callspec", None)
        text = inspect.getsource(item.function) + repr(given and given.params)
        # A report's properties reach the controlling process from the workers of pytest-xdist.
        item.user_properties.append(("warnings", sorted(raised & set(re.findall(r"\w+", text)))))
    return result


def pytest_runtest_logreport(report):
    _tested.update(dict(report.user_properties).get("warnings", ()))


def pytest_sessionfinish(session, exitstatus):
    from calib.predict.estimate import warning_codes

    config = session.config
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if exitstatus or hasattr(config, "workerinput") or config.option.collectonly:
        return
    is_part = config.option.keyword or config.option.markexpr or reporter.stats.get("skipped")
    is_whole = config.args_source == config.ArgsSource.TESTPATHS and not is_part
    if is_whole and (untested := sorted(warning_codes().keys() - _tested)):
        reporter.write_line(f"\nNo test raises and names these warnings: {', '.join(untested)}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
