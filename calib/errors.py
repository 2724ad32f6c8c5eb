"""The package's exception and warning, with helpers that word and collect them."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


class InputError(ValueError):
    """The error for input that cannot be used. Its message names the cause.

    It is a `ValueError`.

    Examples:
        >>> from calib import InputError
        >>> from calib.laws import colebrook
        >>> try:
        ...     colebrook(-1, 1e-3)
        ... except InputError as error:
        ...     print(error)
        reynolds must be positive and finite, not -1.
    """

    def about(self, subject: object) -> "InputError":
        """Return a copy of the error whose message starts with its subject.

        Args:
            subject: What the error concerns, such as a file's name.

        Returns:
            A new error.

        Examples:
            >>> from calib import InputError
            >>> print(InputError("no column holds the flow.").about("flows.csv"))
            flows.csv: no column holds the flow.
        """
        return InputError(f"{subject}: {self}")


class RangeWarning(UserWarning):
    """The warning that a prediction goes beyond what its fit or its law supports.

    Examples:
        Blasius' law holds only up to Re 1e5. A filter turns the warning into an error.

        >>> import warnings
        >>> from calib import RangeWarning
        >>> from calib.predict import from_law
        >>> with warnings.catch_warnings(action="error", category=RangeWarning):
        ...     from_law("blasius").friction_factor(1e6, 0.1)
        Traceback (most recent call last):
        calib.errors.RangeWarning: Re = 1e+06 is outside the range of this fit (3000 to 1e+05).
    """


@contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Start the message of any `InputError` from the block with a subject, as in "flows.csv: ...".

    Args:
        subject: What the block's errors concern, such as a file's name.

    Yields:
        None. The function is a context manager.

    Raises:
        InputError: If the block raises one.
    """
    try:
        yield
    except InputError as error:
        raise error.about(subject) from None


def warn_of_range(messages: Sequence[str], stacklevel: int = 2) -> None:
    """Issue one `RangeWarning` that holds all the messages, or no warning if there are none.

    Args:
        messages: A sentence for each limit that is exceeded.
        stacklevel: As for `warnings.warn`, counted from the function that calls this one.
    """
    if messages:
        warnings.warn(" ".join(messages), RangeWarning, stacklevel=stacklevel + 1)


@contextmanager
def range_warnings() -> Iterator[list[str]]:
    """Collect the warnings of a block, and issue none of them.

    Every `RangeWarning` is collected, and so is any other warning that the filters let through.

    Yields:
        A list that is filled when the block ends. It then holds each distinct message once.
    """
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=RangeWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(x.message) for x in caught or () if x.category is RangeWarning)
