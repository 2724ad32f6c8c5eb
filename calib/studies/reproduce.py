"""Run every study for which the datasets are available, as `calib reproduce` does."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from calib._parallel import in_parallel
from calib.comparison import Comparison, ComparisonMatrix, compare
from calib.data.catalogue import Card, all_cards
from calib.predict import Fit
from calib.studies import models, sand, shevelev
from calib.studies.audit import Audit, audit
from calib.studies.ducts import DUCTS, ducts
from calib.studies.published import published_fits
from calib.studies.study import Case, Study
from calib.studies.transition import RigStudy, transition_study


@dataclass(frozen=True)
class Reproduction:
    """All the results of `calib reproduce`.

    Attributes:
        studies: The studies, in the order of the report.
        fits: The published and the re-derived fits, by their shipped names.
        cards: The descriptions of the datasets that were available.
        missing: The names of the datasets that were not available.
        comparisons: The ranking of every law on each measured dataset.
        audit: The audit of the sources' printed figures.
        transition: The study of the laminar-turbulent transition in each rig.
    """

    studies: list[Study]
    fits: dict[str, Fit]
    cards: list[Card]
    missing: list[str]
    comparisons: ComparisonMatrix
    audit: Audit
    transition: list[RigStudy]

    def headlines(self) -> Iterator[tuple[Case, str]]:
        """Yield the coefficients for the table that `calib reproduce` prints.

        Yields:
            The case and the parameter's name, for each re-derived coefficient of a headline case.
        """
        for study in self.studies:
            for case in study.cases:
                yield from ((case, name) for name in case.published if case.headline)


def reproduce() -> Reproduction:
    """Run the studies, the comparisons and the audit, without downloading or writing anything.

    Returns:
        The results. A study is omitted if its dataset is not available.
    """
    cards = {name: card for name, card in all_cards().items() if card.is_available}
    rankings = _rankings(cards)

    def rank(key: str) -> Comparison:
        return compare(rankings[key][0].name, where=rankings[key][1])

    # Workers rank the laws while this process runs the studies.
    with in_parallel(rank, list(rankings), effort=lambda key: rankings[key][0].rows) as ranked:
        published = published_fits()
        studies = _studies(cards, published)
        audited, transition = audit(), transition_study(list(cards))
        comparisons = ComparisonMatrix(dict(zip(rankings, ranked, strict=True)), {})
    rederived = {
        f"rederived/{case.name}": Fit(_with_description(case))
        for study in studies
        for case in study.cases
        if case.name
    }
    missing = [name for name in all_cards() if name not in cards]
    return Reproduction(
        studies,
        published | rederived,
        list(cards.values()),
        missing,
        comparisons,
        audited,
        transition,
    )


def _studies(cards: Mapping[str, Card], published: dict[str, Fit]) -> list[Study]:
    """Run each study whose dataset is among the `cards`, in the order of the report."""
    points_study = sand.from_points(published) if "nikuradse" in cards else None
    rough_names = [name for name in ("superpipe-honed", "superpipe-steel") if name in cards]
    smooth_names = [
        name for name in ("oregon-smooth", "superpipe-smooth", "stanton-pannell") if name in cards
    ]
    summary_study = sand.from_summary(published, points_study)
    possible_studies = [
        shevelev.roughness(published),
        models.tepaks_on_points(
            published, points_study or summary_study, "superpipe-steel" in cards
        ),
        shevelev.power_law(published),
        points_study,
        summary_study,
        models.sigma_by_model(published, points_study or summary_study),
        sand.superpipe(rough_names) if rough_names else None,
        sand.smooth(smooth_names),
        ducts(duct_names) if (duct_names := [name for name in DUCTS if name in cards]) else None,
        shevelev.transition(published),
        sand.tsagi(published),
    ]
    return [study for study in possible_studies if study]


def _rankings(cards: Mapping[str, Card]) -> dict[str, tuple[Card, dict[str, str] | None]]:
    """Choose the measured datasets on which every law is compared.

    Shevelev's pipes are split by material. The summary of Nikuradse's points is used only if the
    points themselves are not available.

    Returns:
        The dataset and the `where` of each comparison, sorted by keys that can serve in file names.
    """
    rankings: dict[str, tuple[Card, dict[str, str] | None]] = {}
    for name, card in cards.items():
        if name == "shevelev-quadratic":
            for material in ("new-steel", "asbestos-cement"):
                rankings[f"{name}-{material}"] = card, {"material": material}
        elif card.kind == "measured" or (card.kind == "summary" and "nikuradse" not in cards):
            rankings[name] = card, None
    return dict(sorted(rankings.items()))


def _with_description(case: Case) -> dict[str, object]:
    """Return the case's fit as the content of a fit file, with a description after the law."""
    items = list(case.fit.to_dict().items())
    after_law = 1 + [key for key, _ in items].index("law")
    items.insert(after_law, ("description", f"Re-derived from {case.fit.data.name}: {case.label}"))
    return dict(items)
