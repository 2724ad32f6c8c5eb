"""The warnings that a result inherits from an earlier fit on which it rests."""

from calib.predict import Fit, FitWarning


def inherited_warnings(source: Fit | None, purpose: str) -> list[FitWarning]:
    """Warn about a result that rests on another fit, unless that fit's verdict is good.

    Args:
        source: The other fit, if there is one.
        purpose: What the other fit supplies, as the subject of a sentence, such as "The prior".

    Returns:
        One warning or none.
    """
    if source is None or (verdict := source.verdict).level == "good":
        return []
    reasons = ", ".join(verdict.reasons)
    message = f"{purpose} comes from {source.name}, whose verdict is {verdict.level}: {reasons}."
    if verdict.level == "check":
        return [FitWarning("doubtful_source", message)]
    return [FitWarning("unusable_source", message)]
