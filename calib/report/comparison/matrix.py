"""The heat map and the report of a comparison of laws on several datasets."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from calib.comparison import ComparisonMatrix, Standing
from calib.report.comparison import matrix_wording as words
from calib.report.page import Block, Page, Picture, Section, listed
from calib.report.style import WIDTH, literal, picture

# The colour scale ends at this multiple of the best law's error. Anything worse has the same
# colour.
_WORST_SHOWN = 8.0
# The cells have room for their numbers if there are at most this many datasets.
_MOST_NUMBERED = 16
# With more datasets than this, only some of the columns are labelled.
_MOST_LABELLED = 60
# A cell beyond this share of the logarithmic colour scale is dark, so its number is white.
_DARK_FROM = 0.65


def matrix_height(rows: int) -> float:
    """Choose the height of a heat map.

    Args:
        rows: The number of laws in it.

    Returns:
        The height in inches.
    """
    return 2.0 + 0.17 * rows


def draw_matrix(
    axes: Axes,
    result: ComparisonMatrix,
    standings: Sequence[Standing],
    titles: Mapping[str, str] | None = None,
) -> None:
    """Draw each law's cross-validated error on each dataset, as a heat map.

    A cell's colour shows the ratio of its error to the best law's on that dataset.

    Args:
        axes: The axes to draw on.
        result: The comparison of laws on several datasets.
        standings: The laws to draw, in a row each.
        titles: The datasets' titles for a reader, by their names. The default is the names.
    """
    errors = np.array(
        [[standing.errors.get(name, np.nan) for name in result] for standing in standings]
    )
    ratios = np.array([[*map(result.ratio, result, row)] for row in errors])
    ratios[np.isnan(errors)] = np.nan
    shades = axes.pcolormesh(
        ratios, norm=LogNorm(1, _WORST_SHOWN), cmap="YlOrBr", ec="white", lw=0.5
    )
    for row, column in np.argwhere(~np.isnan(errors)) if len(result) <= _MOST_NUMBERED else ():
        name, standing = list(result)[column], standings[row]
        axes.text(
            column + 0.5,
            row + 0.54,
            words.cell(errors[row, column]),
            color="white" if ratios[row, column] > _WORST_SHOWN**_DARK_FROM else "black",
            weight="bold" if name in standing.ties else "normal",
            size=6.5,
            ha="center",
            va="center",
            in_layout=False,  # It is inside the axes, and measuring hundreds of texts is slow.
        )
    step = -(-len(result) // _MOST_LABELLED)
    names = [literal((titles or {}).get(name, name), 32) for name in result][::step]
    axes.set_xticks(np.arange(len(result))[::step] + 0.5, names, size=7.5)
    axes.xaxis.tick_top()
    for label in axes.get_xticklabels():
        label.set(rotation=45, ha="left", rotation_mode="anchor")
    laws = [literal(words.label(standing)) for standing in standings]
    axes.set_yticks(np.arange(len(laws)) + 0.5, laws, size=7.5)
    axes.set_ylim(len(laws), 0)
    axes.tick_params(length=0)
    axes.grid(False)
    bar = axes.figure.colorbar(
        shades, ax=axes, extend="max", aspect=40, ticks=[1, 2, 4, 8], format="%g"
    )
    bar.ax.yaxis.set_minor_locator(NullLocator())
    bar.set_label("Error over the best law's")


def matrix_picture(
    result: ComparisonMatrix, standings: Sequence[Standing], titles: Mapping[str, str] | None = None
) -> Picture:
    """Make the heat map of cross-validated errors for a report.

    Args:
        result: The comparison of laws on several datasets.
        standings: The laws to draw, in a row each.
        titles: The datasets' titles for a reader, by their names. The default is the names.

    Returns:
        The picture with its caption.
    """

    def draw(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, matrix_height(len(standings)))
        draw_matrix(figure.add_subplot(), result, standings, titles)

    caption = (
        "The cross-validated RMS error, in per cent of λ. Bold marks the best law on a "
        "dataset, and those that tie with it. A blank is a law that needs what the dataset lacks."
    )
    return picture("matrix", caption, draw)


def matrix_page(result: ComparisonMatrix) -> Page:
    """Build the report of a comparison on several datasets.

    Args:
        result: The comparison of laws on several datasets.

    Returns:
        A page with the heat map, the table of errors, and each dataset's best law.
    """
    overall: list[Block] = [matrix_picture(result, result.ranking), words.matrix_table(result)]
    by_dataset: list[Block] = [
        words.dataset_table(result),
        *listed(words.failures(result), warning=True),
    ]
    sections = [
        Section("matrix", "Laws against datasets", [*overall, words.LEGEND]),
        Section("datasets", "Each dataset", by_dataset),
    ]
    return Page(
        f"Friction laws compared on {len(result)} datasets", words.finding(result), sections
    )
