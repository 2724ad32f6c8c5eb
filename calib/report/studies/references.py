"""The references of the studies' report, with a statement of which works were seen."""

from collections.abc import Sequence

from calib.data.catalogue import Card
from calib.laws import get_law
from calib.laws.smooth import RESHETNIKOVA
from calib.report.page import Block, Points, listed
from calib.studies.names import NAMES

_METHODS = (
    "D. M. Bates and D. G. Watts, Nonlinear Regression Analysis and Its Applications, Wiley, 1988.",
    "J. G. MacKinnon, M. Ø. Nielsen and M. D. Webb, Fast and reliable jackknife and bootstrap "
    "methods for cluster-robust inference, Journal of Applied Econometrics 38, 671–694, 2023.",
    "J. C. Pinheiro and D. M. Bates, Mixed-Effects Models in S and S-PLUS, Springer, 2000.",
)


def reference_blocks(cards: Sequence[Card]) -> list[Block]:
    """List the sources of the laws, of the data and of the methods.

    Args:
        cards: The catalogue's entries for the datasets that were used.

    Returns:
        The three lists, each after a paragraph that says whether the works themselves were seen.
    """
    papers = [
        get_law(name).citation.partition(", eq")[0] for name in ("tepaks", "mikhailov", "power")
    ]
    return [
        "The papers whose coefficients are re-derived or audited were read in scans. Some scans "
        "lack the journal, the year or the authors, which are then not given here.",
        *listed([f"{paper}." for paper in (*papers, RESHETNIKOVA)]),
        "The measurements come from the transcriptions and tables that are named. The "
        "experimenters' own papers were not seen.",
        Points([(NAMES[card.name], f"{card.citation}.", "") for card in cards]),
        "These are the standard sources of the methods. The citations were checked, but not the "
        "texts.",
        *listed(_METHODS),
        "The other laws' formulas and sources are listed by the command calib laws.",
    ]
