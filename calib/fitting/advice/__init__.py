"""What a fit means to its user: warnings, the next reading, and the terms of practice."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.inference.arrays import Mask
from calib.predict import FitWarning

NEGLIGIBLE = 0.002  # a pattern of under 0.2% is not worth a warning, however significant


@dataclass(frozen=True)
class Finding:
    """A warning's code, and the pipes that it `applies` to.

    `words` is its message, or gives that of a single pipe. `advice` and `hint` are as in
    `FitWarning`, though `words` lacks the hint.
    If it is only `about` some parameters, a joint fit's groups without those do not get it.
    """

    code: str
    applies: Mask
    words: str | Callable[[], str]
    advice: Mapping[str, Any] = field(default_factory=dict)
    about: Sequence[str] = ()
    hint: str | Callable[[], str] | None = None

    def warning(self) -> FitWarning:
        words, hint = (each() if callable(each) else each for each in (self.words, self.hint))
        return FitWarning(self.code, words or "", self.advice).hinting(hint)
