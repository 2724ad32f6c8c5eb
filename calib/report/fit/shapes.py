"""In words: how the law `auto` differs from a fit of Colebrook's law, beyond the measured flows."""

from calib.predict.display import brief
from calib.predict.records import FitRecord
from calib.report.fit.wording import flow_text


def shape_lines(record: FitRecord) -> list[str]:
    if not (check := record.shape):
        return []
    where = f"Re {brief(check.reynolds, 2)}"
    where = flow_text(check.flow) if check.flow else where
    gap, (low, high) = check.difference_percent, check.interval_percent
    differs = f"{abs(gap):.1f}% {'more' if gap > 0 else 'less'}" if abs(gap) >= 0.05 else "the same"
    text = (
        f"At twice the highest flow ({where}), --law auto would give {differs} friction "
        f"({low:+.0f}% to {high:+.0f}%)."
    )
    if check.in_doubt:
        text += " The wall's shape is in doubt, so use --law auto to predict beyond these flows."
    if not check.law_fits:
        text += " Since Colebrook's law does not fit, predictions take their intervals from auto."
    return [text]
