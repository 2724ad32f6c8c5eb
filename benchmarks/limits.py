"""The limits that the studies share, and the exit status that reports a miss."""

import sys
from collections.abc import Sequence
from typing import NoReturn

# The coverage, in per cent, that a 95% interval must have. With 400 trials the sampling error is
# 1.1, so a sound method falls outside these limits in fewer than one study in a hundred.
LEAST_COVERAGE, MOST_COVERAGE = 92.0, 98.0


def is_nominal(percent: float, may_exceed: bool = False) -> bool:
    """Return whether a coverage is within the limits. NaN, from having no intervals, is not.

    Args:
        percent: The share of the intervals that cover the truth.
        may_exceed: There is no upper limit, as for a parameter at its bound.
    """
    return bool(LEAST_COVERAGE <= round(percent, 1) <= (100 if may_exceed else MOST_COVERAGE))


def enough_cover(covering: float, intervals: int) -> bool:
    """Return whether there are intervals, and enough of them cover the truth."""
    return intervals > 0 and is_nominal(100 * covering / intervals, may_exceed=True)


def finish(missed: Sequence[str]) -> NoReturn:
    """Exit with an error that names each missed target, or with success if there is none."""
    sys.exit(f"Missed: {'; '.join(missed)}." if missed else 0)
