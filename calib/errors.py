"""What the package raises and warns."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""

    def about(self, subject: object) -> "InputError":
        """Return the error with its message starting as in "flows.csv: ..."."""
        return InputError(f"{subject}: {self}")


class RangeWarning(UserWarning):
    """A prediction goes beyond what its fit or its law supports."""


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Start the message of an `InputError` from the block with this, as in "flows.csv: ..."."""
    try:
        yield
    except InputError as error:
        raise error.about(subject) from None


def warn_of_range(messages: Sequence[str], stacklevel: int = 2) -> None:
    """One `RangeWarning` with all these messages, if there are any."""
    if messages:
        warnings.warn(" ".join(messages), RangeWarning, stacklevel=stacklevel + 1)


@contextmanager
def range_warnings() -> Iterator[list[str]]:
    """Collect a block's warnings, each once, and issue none. The list is filled at its end."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=RangeWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught or ())
