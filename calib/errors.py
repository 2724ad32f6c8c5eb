"""What the package raises and warns."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. The message names the cause."""


class RangeWarning(UserWarning):
    """A prediction goes beyond what its fit or its law supports."""


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Start the message of an `InputError` from the block with this, as in "flows.csv: ..."."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
