"""What a fit means to its user: warnings, the next reading, and the coefficients of practice."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.inference.arrays import Mask
from calib.predict import FitWarning

# A pattern under 0.2% of λ is not worth a warning, however significant it is.
NEGLIGIBLE = 0.002


@dataclass(frozen=True)
class Finding:
    """A possible warning, and the pipes of a batch to which it applies.

    Attributes:
        code: The warning's code.
        applies: A mask of the pipes that get the warning.
        words: The message without its hint, or a function that returns it. Its figures are valid
            only for a batch of one.
        advice: The keywords of `calib.fit` that do what the message advises, as in `FitWarning`.
        about: The parameters that it concerns, if it concerns only some. A joint fit's groups that
            have none of those parameters do not get the warning.
        hint: The end of the message, which names options, or a function that returns it.
    """

    code: str
    applies: Mask
    words: str | Callable[[], str]
    advice: Mapping[str, Any] = field(default_factory=dict)
    about: Sequence[str] = ()
    hint: str | Callable[[], str] | None = None

    def warning(self) -> FitWarning:
        """Return the warning for a single pipe, with its message and its hint."""
        words, hint = (each() if callable(each) else each for each in (self.words, self.hint))
        return FitWarning(self.code, words or "", self.advice).hinting(hint)
