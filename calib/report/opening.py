"""The lines that every result opens with: its answer, its verdict and why, and what to do next."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from calib.predict import FitWarning, Verdict
from calib.predict.estimate import gravity, warning_codes


@dataclass(frozen=True)
class Opening:
    """`warnings` are one of each kind, the gravest first. A network's verdict comes first."""

    answer: Sequence[str]
    verdict: Verdict
    warnings: Sequence[FitWarning]
    next_step: str
    of_network: bool = False
    several_verdicts: str = ""  # in place of the one verdict, where a result's parts differ

    @classmethod
    def of(
        cls,
        answer: Iterable[str],
        verdict: Verdict,
        warnings: Iterable[FitWarning],
        if_good: str = "",
        of_network: bool = False,
        of_tests: bool = False,
    ) -> Self:
        """The next step is the most specific warning's remedy, and `if_good` if there is none.

        `of_tests` says that a network's readings are all hydrant tests, which have no loggers.
        """
        merged = by_kind(warnings, of_network)
        known = [
            w.code for w in merged if gravity(w.code, of_network) and w.code in warning_codes()
        ]

        def rank(code: str) -> tuple[bool, int, int]:
            specificity = warning_codes()[code].specificity
            return specificity > 1, gravity(code, of_network), specificity

        remedy = ""
        if known:
            entry = warning_codes()[max(known, key=rank)]
            remedy = (of_tests and entry.tests_remedy) or entry.remedy
        step = f"{remedy.replace('`', '')}." if remedy else if_good
        return cls([*filter(None, answer)], verdict, merged, step, of_network)

    @property
    def reasons(self) -> list[FitWarning]:
        return [each for each in self.warnings if gravity(each.code, self.of_network)]

    @property
    def notes(self) -> list[FitWarning]:
        """The warnings that leave the verdict good."""
        return [each for each in self.warnings if not gravity(each.code, self.of_network)]

    @property
    def verdict_text(self) -> str:
        """Without the codes, since the reasons follow it in full."""
        return self.several_verdicts or str(Verdict(self.verdict.level))

    def reworded(self, change: Callable[[str], str]) -> Self:
        """Return the opening with its words changed so, and its warnings without their hints."""
        return replace(
            self,
            answer=[*map(change, self.answer)],
            warnings=[
                replace(each, message=change(each.finding), hint=None) for each in self.warnings
            ],
            next_step=change(self.next_step),
        )


def sentences(text: str) -> list[str]:
    return re.split(r"(?<=\.) (?=[A-Z-])", text)


def by_kind(warnings: Iterable[FitWarning], of_network: bool = False) -> list[FitWarning]:
    """One warning for each code, the gravest first. What several say is said once, at the end."""
    kinds: dict[str, list[FitWarning]] = {}
    for warning in sorted(warnings, key=lambda warning: -gravity(warning.code, of_network)):
        kinds.setdefault(warning.code, []).append(warning)
    merged = []
    for own in kinds.values():
        said = [sentence for warning in own for sentence in sentences(warning.finding)]
        finding = " ".join([*dict.fromkeys(said[::-1])][::-1])
        hints = dict.fromkeys(warning.hint for warning in own if warning.hint)
        merged.append(replace(own[0], message=finding, hint=None).hinting(" ".join(hints)))
    return merged


def warning_lines(warnings: Iterable[FitWarning], of_network: bool = False) -> list[str]:
    """Each with its code. One that leaves the verdict good is only a note."""
    return [
        f"{'Warning' if gravity(each.code, of_network) else 'Note'} ({each.code}): {each.message}"
        for each in by_kind(warnings, of_network)
    ]
