"""Run every study that the datasets at hand allow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from calib.comparison import ComparisonMatrix, compare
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
    """The studies, every fit by its shipped name, and the datasets used and missing."""

    studies: list[Study]
    fits: dict[str, Fit]
    cards: list[Card]
    missing: list[str]
    comparisons: ComparisonMatrix
    audit: Audit
    transition: list[RigStudy]

    def headlines(self) -> Iterator[tuple[Case, str]]:
        """Each recovered coefficient: its case and its name."""
        for study in self.studies:
            for case in study.cases:
                yield from ((case, name) for name in case.published if case.headline)


def reproduce() -> Reproduction:
    cards = {name: card for name, card in all_cards().items() if card.at_hand}
    published = published_fits()
    points = sand.from_points(published) if "nikuradse" in cards else None
    rough = [name for name in ("superpipe-honed", "superpipe-steel") if name in cards]
    smooth = [
        name for name in ("oregon-smooth", "superpipe-smooth", "stanton-pannell") if name in cards
    ]
    summary = sand.from_summary(published, points)
    possible = [
        shevelev.roughness(published),
        models.tepaks_on_points(published, points or summary, "superpipe-steel" in cards),
        shevelev.power_law(published),
        points,
        summary,
        models.sigma_by_model(published, points or summary),
        sand.superpipe(rough) if rough else None,
        sand.smooth(smooth),
        ducts(at_hand) if (at_hand := [name for name in DUCTS if name in cards]) else None,
        shevelev.transition(published),
        sand.tsagi(published),
    ]
    studies = [study for study in possible if study]
    ours = {
        f"rederived/{case.name}": Fit(_described(case))
        for study in studies
        for case in study.cases
        if case.name
    }
    missing = [name for name in all_cards() if name not in cards]
    return Reproduction(
        studies,
        published | ours,
        list(cards.values()),
        missing,
        _comparisons(cards),
        audit(),
        transition_study(list(cards)),
    )


def _comparisons(cards: Mapping[str, Card]) -> ComparisonMatrix:
    """Every measured dataset, by a key for file names. The summary stands in for Nikuradse's."""
    found = {}
    for name, card in cards.items():
        if name == "shevelev-quadratic":
            for material in ("new-steel", "asbestos-cement"):
                found[f"{name}-{material}"] = compare(name, where={"material": material})
        elif card.kind == "measured" or (card.kind == "summary" and "nikuradse" not in cards):
            found[name] = compare(name)
    return ComparisonMatrix(dict(sorted(found.items())), {})


def _described(case: Case) -> dict[str, object]:
    items = list(case.fit.to_dict().items())
    after_law = 1 + [key for key, _ in items].index("law")
    items.insert(after_law, ("description", f"Re-derived from {case.fit.data.name}: {case.label}"))
    return dict(items)
