"""The figures and pages of `calib compare` and `calib difference`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from calib.comparison import Approximations, Comparison, Difference
from calib.comparison.contenders import PREFIX
from calib.comparison.folds import SMOOTH_TO
from calib.predict.display import brief
from calib.predict.regimes import ROUGH_FROM
from calib.report.comparison import matrix_wording, wording
from calib.report.fit.notes import data_section
from calib.report.page import Block, Page, Section, listed, repeat_section
from calib.report.style import COLOURS, WIDTH, literal, log_axis, picture

_VERDICTS = {"best": COLOURS[2], "tie": COLOURS[0], "uneven": COLOURS[4], "worse": COLOURS[7]}
_PANELS, _MAPS_ACROSS = 6, 6
_LEAST_SHOWN, _MOST_SHOWN = 0.01, 30.0  # per cent: the ends of the small maps' logarithmic colours
RANKING_CAPTION = (
    "The error of rows left out of the fit. A bar is one standard error of the gap to the best "
    "law, which the dashed line marks."
)
RESIDUALS_CAPTION = "Residuals of rows left out of the fit, 100 ln(measured/predicted)."


def draw_ranking(figure: Figure, result: Comparison, most: int | None = None) -> None:
    figure.set_size_inches(WIDTH, ranking_height(result, most))
    keys = draw_ranking_on(figure.add_subplot(), result, most)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))


def ranking_height(result: Comparison, most: int | None) -> float:
    return 1.2 + 0.165 * len([entry for entry in result if entry.rank][:most])


def draw_ranking_on(axes: Axes, result: Comparison, most: int | None) -> dict[str, Line2D]:
    """Draws each law's error, and returns the keys for a legend."""
    ranked = [entry for entry in result if entry.rank][:most]
    source = result._data.source
    axes.set_title(literal(f"{source.name} ({source.kind} data)"))
    errors = [max(entry.cv_rms_percent or 0.0, 1e-4) for entry in ranked]
    for place, (entry, error) in enumerate(zip(ranked, errors, strict=True)):
        colour, doubt = _VERDICTS[entry.verdict], entry.gap_stderr or 0.0
        axes.plot([error - doubt, error + doubt], [place] * 2, color=colour, linewidth=0.9)
        face = colour if entry.variant == "refitted" else "white"
        axes.plot(error, place, "o", color=colour, markerfacecolor=face, markersize=4.5)
    axes.axvline(errors[0], color=_VERDICTS["best"], linestyle="--", linewidth=0.7)
    axes.set_yticks(range(len(ranked)), [literal(wording.label(e)) for e in ranked], size=7.5)
    axes.set(xlim=(errors[0] / 1.3, errors[-1] * 1.4), ylim=(len(ranked) - 0.3, -0.7))
    axes.set_xlabel("Left-out RMS error of λ (%)")
    log_axis(axes, "x")
    keys = {
        verdict: Line2D([], [], color=colour, marker="o")
        for verdict, colour in _VERDICTS.items()
        if any(entry.verdict == verdict for entry in ranked)
    }
    keys["as published"] = Line2D([], [], color="black", marker="o", mfc="white", linestyle="")
    return keys


def draw_residuals(figure: Figure, result: Comparison) -> None:
    """The best few laws, and Colebrook's as the one that every reader knows."""
    firsts: dict[str, int] = {}
    for place, entry in enumerate(result.entries[: len(result._trials)]):
        firsts.setdefault(entry.law, place)
    shown = list(firsts.values())[:_PANELS]
    if firsts.get("colebrook", 0) > shown[-1]:
        shown[-1] = firsts["colebrook"]
    used, k_plus = result._data.usable(), result._k_plus
    by_wall = k_plus is not None and "relative_k_r" in used
    if k_plus is not None:
        x, name = (k_plus, "$k^+$") if by_wall else (used["reynolds"], "Reynolds number")
    else:
        x, name = (
            (1000 * used["diameter"], "Diameter (mm)")
            if "diameter" in used
            else (used["row"], "Row")
        )
    series = used.table["series"].factorize()[0] if "series" in used else np.zeros(len(x), int)
    across = min(len(shown), 3)
    down = -(-len(shown) // across)
    figure.set_size_inches(WIDTH, 2.1 * down + 0.3)
    residuals = [100 * result._trials[place].left_out for place in shown]
    reaches = [1.15 * np.abs(values).max() + 1e-3 for values in residuals]
    common = max(reach for reach in reaches if reach < 2 * np.median(reaches))
    for index, place in enumerate(shown):
        axes = figure.add_subplot(down, across, index + 1)
        colours = np.array(COLOURS)[series % len(COLOURS)]
        axes.scatter(x, residuals[index], 14 if len(x) < 100 else 3, colours, linewidths=0)
        axes.axhline(0, color="#444444", linewidth=0.6)
        for edge in (SMOOTH_TO, ROUGH_FROM) if by_wall else ():
            axes.axvline(edge, color="#999999", linewidth=0.6, linestyle=":")
        reach = max(common, reaches[index])
        axes.set(title=literal(wording.label(result[place])), ylim=(-reach, reach))
        axes.set_xscale("log")
        log_axis(axes, "x")
    figure.supxlabel(name, size=9)
    figure.supylabel("Residual (%)", size=9)


def comparison_page(result: Comparison) -> Page:
    first, source = wording.opening(result), result._data.source
    ranking: list[Block] = [
        wording.finding(result),
        picture("ranking", RANKING_CAPTION, partial(draw_ranking, result=result)),
        wording.ranking_table(result),
        *wording.legend(result),
        *listed(wording.not_ranked(result)),
    ]
    residuals = picture("residuals", RESIDUALS_CAPTION, partial(draw_residuals, result=result))
    with result._data.in_user_units():
        reading = data_section(result._data)
    return Page(
        f"Friction laws compared on {source.name}",
        "",
        [
            Section("ranking", "Ranking", ranking),
            Section("residuals", "Where the best laws miss", [residuals]),
            reading,
            repeat_section(first, f"The data have the SHA-256 {source.sha256}."),
        ],
        first,
    )


def _draw_difference(figure: Figure, result: Difference) -> None:
    axes = figure.add_subplot(xscale="log", yscale="log")
    axes.set_title(f"{literal(result.first)} against {literal(result.second)}")
    grid = result.reynolds, result.relative_roughness
    low, high = min(result.percent.min(), -1e-9), max(result.percent.max(), 1e-9)
    levels = MaxNLocator(12).tick_values(low, high)
    norm = CenteredNorm(halfrange=1.25 * np.abs(levels).max())
    filled = axes.contourf(*grid, result.percent, levels, cmap="RdBu_r", norm=norm)
    lines = axes.contour(*grid, result.percent, levels, colors="#333333", linewidths=0.4)
    axes.clabel(lines, fmt="%g", fontsize=7)
    if not result.inside.all():
        axes.contourf(*grid, result.inside, [-0.5, 0.5], colors="none", hatches=["///"])
    axes.set(xlabel="Reynolds number", ylabel="Relative roughness $k_e/D$")
    axes.grid(False)
    figure.colorbar(filled, label="Difference in λ (%)")


def difference_page(result: Difference) -> Page:
    caption = "100(λ₁/λ₂ − 1), with Δ = 0.3 k_e. Hatching is beyond a law's stated range."
    blocks: list[Block] = [
        picture("difference", caption, partial(_draw_difference, result=result)),
        wording.coarse_table(result),
    ]
    title = f"{result.first} against {result.second}"
    return Page(title, wording.summary(result), [Section("map", "The difference", blocks)])


def _draw_small_maps(figure: Figure, differences: Sequence[Difference]) -> None:
    across = min(len(differences), _MAPS_ACROSS)
    down = -(-len(differences) // across)
    figure.set_size_inches(WIDTH, 0.5 + (WIDTH / across - 0.25) * down * (1 if across > 2 else 0.7))
    panels = figure.subplots(down, across, squeeze=False).ravel()
    norm = SymLogNorm(_LEAST_SHOWN, vmin=-_MOST_SHOWN, vmax=_MOST_SHOWN, linscale=0.3)
    for place, (axes, each) in enumerate(zip(panels, differences, strict=False)):
        ends = np.log10([*each.reynolds[[0, -1]], *each.relative_roughness[[0, -1]]])
        style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "extent": tuple(ends)}
        shades = axes.imshow(each.percent, "RdBu_r", norm, **style)
        name, error = each.first.removeprefix(PREFIX), f"{brief(each.errors()[0], 2)}%"
        source = "" if name == each.first else " (fluids)"
        axes.set_title(f"{literal(name, 20)}\n{error}{source}", size=6, pad=2)
        axes.tick_params(
            labelsize=6.5,
            labelleft=not place % across,
            labelbottom=place + across >= len(differences),
        )
        axes.grid(False)
    for axes in panels[len(differences) :]:
        axes.remove()
    figure.supxlabel("lg Re", size=9)
    figure.supylabel("lg($k_e/D$)", size=9)
    used = panels[: len(differences)].tolist()
    figure.colorbar(shades, ax=used, label="Error in λ (%)", aspect=50, format="%g", extend="both")


def approximations_page(result: Approximations) -> Page:
    """Return the table of the approximations' errors, with a small map of each."""
    caption = (
        "Each formula's error, under its name and its largest error. All have one colour scale."
    )
    maps = picture("maps", caption, partial(_draw_small_maps, differences=result.differences))
    sections = [
        Section("errors", "The errors", [matrix_wording.approximations_table(result)]),
        Section("maps", "Where each errs", [maps]),
    ]
    summary = matrix_wording.approximations_summary(result)
    return Page(f"Approximations of {result.against}", summary, sections)
