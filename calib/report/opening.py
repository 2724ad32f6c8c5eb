"""The lines that every result opens with: its answer, its verdict and why, and what to do next."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from calib.predict import FitWarning, Verdict
from calib.predict.estimate import severity, warning_codes


@dataclass(frozen=True)
class Opening:
    """The first lines of a result.

    Attributes:
        answer: The lines that state the result. The first is the headline.
        verdict: Whether the result can be believed.
        warnings: One warning for each code, the gravest first.
        next_step: A sentence on what to do next, which may be empty.
        of_network: Whether the result is a network's. Its verdict is then shown before the answer.
        several_verdicts: The text to show in place of a single verdict, if the parts of the result
            have different verdicts.
    """

    answer: Sequence[str]
    verdict: Verdict
    warnings: Sequence[FitWarning]
    next_step: str
    of_network: bool = False
    several_verdicts: str = ""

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
        """Build an opening, and choose its next step.

        The next step is the remedy of one of the warnings that lower the verdict. A warning whose
        cause could explain graver warnings is preferred. Otherwise the gravest warning is chosen,
        and the most specific of equally grave ones.

        Args:
            answer: The lines that state the result. Empty lines are dropped.
            verdict: The result's verdict.
            warnings: All the result's warnings, in any order.
            if_good: The next step if no warning supplies a remedy.
            of_network: Whether the result is a network's. Some warnings have a different weight
                there.
            of_tests: Whether a network's readings are all hydrant tests. These have no loggers, so
                some remedies differ.

        Returns:
            The opening, with the warnings merged by `merge_by_code`.
        """
        merged = merge_by_code(warnings, of_network)
        reason_codes = [
            warning.code
            for warning in merged
            if severity(warning.code, of_network) and warning.code in warning_codes()
        ]

        def rank(code: str) -> tuple[bool, int, int]:
            specificity = warning_codes()[code].specificity
            return specificity > 1, severity(code, of_network), specificity

        remedy = ""
        if reason_codes:
            entry = warning_codes()[max(reason_codes, key=rank)]
            remedy = (of_tests and entry.tests_remedy) or entry.remedy
        step = f"{remedy.replace('`', '')}." if remedy else if_good
        return cls([*filter(None, answer)], verdict, merged, step, of_network)

    @property
    def reasons(self) -> list[FitWarning]:
        """The warnings that lower the verdict."""
        return [warning for warning in self.warnings if severity(warning.code, self.of_network)]

    @property
    def notes(self) -> list[FitWarning]:
        """The warnings that leave the verdict good."""
        return [warning for warning in self.warnings if not severity(warning.code, self.of_network)]

    @property
    def verdict_text(self) -> str:
        """The verdict in words. It omits the codes, since the reasons follow it in full."""
        return self.several_verdicts or str(Verdict(self.verdict.level))

    def reworded(self, change: Callable[[str], str]) -> Self:
        """Apply a function to the answer, the warnings and the next step.

        Args:
            change: The function that rewrites one piece of text.

        Returns:
            A rewritten copy, whose warnings have no hints.
        """
        return replace(
            self,
            answer=[*map(change, self.answer)],
            warnings=[
                replace(warning, message=change(warning.finding), hint=None)
                for warning in self.warnings
            ],
            next_step=change(self.next_step),
        )


def sentences(text: str) -> list[str]:
    """Split a message into sentences.

    Args:
        text: The message.

    Returns:
        The parts between each full stop that is followed by a space and then a capital letter or a
        hyphen, as at the start of a flag. Each part keeps its full stop.
    """
    return re.split(r"(?<=\.) (?=[A-Z-])", text)


def merge_by_code(warnings: Iterable[FitWarning], of_network: bool = False) -> list[FitWarning]:
    """Merge the warnings that share a code.

    A sentence that several of them contain is kept only at its last occurrence, so that shared
    advice comes once, at the end. Their distinct hints follow it.

    Args:
        warnings: The warnings, in any order.
        of_network: Whether the result is a network's. Some warnings have a different weight there.

    Returns:
        One warning for each code, the gravest first.
    """
    by_code: dict[str, list[FitWarning]] = {}
    for warning in sorted(warnings, key=lambda warning: -severity(warning.code, of_network)):
        by_code.setdefault(warning.code, []).append(warning)
    merged = []
    for same_code in by_code.values():
        all_sentences = [
            sentence for warning in same_code for sentence in sentences(warning.finding)
        ]
        finding = " ".join([*dict.fromkeys(all_sentences[::-1])][::-1])
        hints = dict.fromkeys(warning.hint for warning in same_code if warning.hint)
        merged.append(replace(same_code[0], message=finding, hint=None).hinting(" ".join(hints)))
    return merged


def warning_lines(warnings: Iterable[FitWarning], of_network: bool = False) -> list[str]:
    """Format warnings for printing.

    Args:
        warnings: The warnings, which are merged by `merge_by_code`.
        of_network: Whether the result is a network's. Some warnings have a different weight there.

    Returns:
        A line for each code, with the code and the message. It starts with "Warning", or with
        "Note" if the warning leaves the verdict good.
    """
    return [
        f"{'Warning' if severity(warning.code, of_network) else 'Note'} ({warning.code}): "
        f"{warning.message}"
        for warning in merge_by_code(warnings, of_network)
    ]
