"""The report of the studies: words, tables and figures."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from calib._words import counted
from calib.data.catalogue import HOW_TO_FETCH
from calib.data.settings import KINDS
from calib.fitting.curves import Chart, chart
from calib.predict.display import display_unit, error_text, interval_text, value_text
from calib.report.comparison import wording as comparison
from calib.report.comparison.page import (
    RANKING_CAPTION,
    RESIDUALS_CAPTION,
    draw_ranking,
    draw_residuals,
)
from calib.report.fit.figures import draw_collapse, draw_fits
from calib.report.fit.wording import TextTable, symbol
from calib.report.page import Block, Page, Picture, Points, Section, listed, to_html, to_markdown
from calib.report.studies import audit
from calib.report.style import COLOURS, WIDTH, log_axis, picture
from calib.studies.reproduce import Reproduction
from calib.studies.study import Case, Study
from calib.studies.transition import FORMULAS, TITLES, RigStudy

KEY, TITLE = "critical-zone", "From laminar to turbulent flow"
_METHOD = (
    "The pipes are taken as smooth, and the law transition is fitted to all the rows of each "
    "dataset, then to each pipe that has enough rows at Re 2000 to 4000. The errors are the RMS of "
    "100 ln(measured/predicted) over those rows. Left out in turn are Senecal's runs, Stanton and "
    "Pannell's pipes, and Oregon's rows. Our bridge is what a fit of a turbulent law predicts "
    "there. The form of the law transition was chosen with these data in view."
)
_DASHES = ("--", "-.", ":", (0, (4, 1, 1, 1, 1, 1)), "-")

_SHOWN_WARNINGS = ("not_measured", "flagged_rows", "unidentified", "at_bound")
_LEADERS = 6


def finding(rigs: Sequence[RigStudy]) -> str:
    first = rigs[0]
    places = "; ".join(
        f"{TITLES[rig.name]} {value_text('re_c', rig.critical_reynolds)} "
        f"({interval_text('re_c', rig.critical_reynolds)})"
        for rig in rigs
    )
    of_pipes = [pipe.critical_reynolds.value for rig in rigs for pipe in rig.pipes]
    if len(of_pipes) > 1:
        places += f". Pipe by pipe it runs from {min(of_pipes):.0f} to {max(of_pipes):.0f}"
    errors = ", ".join(f"{label} {error:.1f}%" for label, error in first.errors.items())
    text = (
        f"The critical Reynolds number belongs to the rig: {places}. On the {first.rows} rows of "
        f"{first.name} at Re 2000 to 4000, the RMS errors are: {errors}. The law transition has "
        f"{first.left_out:.1f}% on rows that it was not fitted to, and {first.left_out_rough:.1f}% "
        "with a roughness fitted too."
    )
    if others := [f"{rig.borrowed:.0f}% on {rig.name}" for rig in rigs[1:]]:
        text += f" With those coefficients it has {' and '.join(others)}."
    return text


def section(rigs: Sequence[RigStudy]) -> Section:
    caption = "λ through transition: the readings, the usual formulas, and the fitted law."
    drawn = picture(KEY, caption, partial(_draw, rigs=rigs), vector=True)
    return Section(KEY, TITLE, [finding(rigs), _METHOD, drawn, _errors(rigs), _pipes(rigs)])


def _errors(rigs: Sequence[RigStudy]) -> TextTable:
    lines = {label: [rig.errors[label] for rig in rigs] for label in FORMULAS}
    lines["transition, fitted"] = [rig.fitted for rig in rigs]
    lines["transition, left out"] = [rig.left_out for rig in rigs]
    if len(rigs) > 1:
        lines[f"transition, as fitted to {rigs[0].name}"] = [rig.borrowed for rig in rigs]
    return TextTable(
        ["RMS error at Re 2000 to 4000", *(f"{TITLES[r.name]}, {r.rows} rows" for r in rigs)],
        [[label, *(f"{error:.1f}%" for error in errors)] for label, errors in lines.items()],
        range(1, len(rigs) + 1),
    )


def _pipes(rigs: Sequence[RigStudy]) -> TextTable:
    rows = [
        [
            pipe.label,
            str(pipe.rows),
            value_text("re_c", pipe.critical_reynolds),
            interval_text("re_c", pipe.critical_reynolds),
            value_text("width", pipe.width),
            interval_text("width", pipe.width),
        ]
        for rig in rigs
        for pipe in rig.pipes
    ]
    headers = ["Pipe", "Rows at Re 2000 to 4000", "Critical Re", "95% interval", "Width"]
    return TextTable([*headers, "95% interval"], rows, (1, 2, 4))


def _draw(figure: Figure, rigs: Sequence[RigStudy]) -> None:
    figure.set_size_inches(WIDTH, 3.4)
    panels = figure.subplots(1, len(rigs), sharey=True, squeeze=False)[0]
    for axes, rig in zip(panels, rigs, strict=True):
        axes.plot(*rig.points, "o", color="#555555", ms=3, fillstyle="none", label="measured")
        for (label, curve), colour, dashes in zip(
            rig.curves.items(), COLOURS, _DASHES, strict=False
        ):
            colour = "black" if dashes == "-" else colour
            axes.plot(rig.grid, curve, color=colour, linestyle=dashes, label=label)
        axes.set(title=TITLES[rig.name], xlabel="Reynolds number", ylim=(0.022, 0.06))
        log_axis(axes, "x")
    panels[0].set_ylabel("Friction factor λ")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)


def _published(case: Case, name: str) -> str:
    factor = display_unit(name, case[name].unit)[0]
    values = case.published.get(name, {})
    return "; ".join(f"{factor * value:g} {words}".strip() for words, value in values.items())


def headline_table(result: Reproduction) -> TextTable:
    rows = [
        [
            symbol(case.fit.law, name),
            case.label,
            value_text(name, case[name]),
            interval_text(name, case[name]),
            _published(case, name) or "none",
            case.fit.data["kind"],
        ]
        for case, name in result.headlines()
    ]
    return TextTable(["", "Pipe", "Recovered", "95% interval", "Published", "Data"], rows)


def missing_line(result: Reproduction) -> str:
    return f"To add the studies of {', '.join(result.missing)}, {HOW_TO_FETCH}."


def report_files(result: Reproduction) -> dict[str, str | bytes]:
    """The report's files, by their place under reports/."""
    findings = Points(
        [
            *((study.title, study.finding, study.key) for study in result.studies),
            (TITLE, finding(result.transition), KEY),
            ("The laws compared", _winners(result), "comparison"),
            ("The printed figures, audited", audit.summary(result.audit), "audit"),
        ]
    )
    kinds = "; ".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    missing = [missing_line(result)] if result.missing else []
    sections = [
        Section("findings", "Findings", [findings, *missing]),
        Section(
            "coefficients",
            "Recovered coefficients",
            [
                headline_table(result),
                f"Kinds of data. {kinds.capitalize()}. Only the first two are evidence of a "
                "formula's accuracy.",
            ],
        ),
        *map(_study_section, result.studies),
        section(result.transition),
        _comparison_section(result),
        Section("audit", "The printed figures, audited", audit.blocks(result.audit)),
        Section("data", "Data", [_cards(result)]),
    ]
    page = Page(
        "Published pipe-friction coefficients, re-derived",
        "Each law is fitted by least squares in ln λ, with no starting guess. Ranges in brackets "
        "are 95% profile intervals. Where we disagree with a paper, both values are shown.",
        sections,
    )
    files: dict[str, str | bytes] = {"index.html": to_html(page), "README.md": to_markdown(page)}
    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, Picture):
            files[f"figures/{block.name}.png"] = block.png
            files[f"figures/{block.name}.pdf"] = block.pdf or b""
    tables = {f"compare-{key}": each.to_frame() for key, each in result.comparisons.items()}
    for name, frame in {**tables, "audit": audit.as_frame(result.audit)}.items():
        files[f"tables/{name}.csv"] = frame.to_csv(
            index=False, float_format="%.5g", lineterminator="\n"
        )
    return files


def _winners(result: Reproduction) -> str:
    parts = []
    for key, each in result.comparisons.items():
        ties = sum(entry.verdict == "tie" for entry in each)
        error = comparison.percent(each[0].cv_rms_percent)
        parts.append(
            f"{key}, {each[0].law} at {error}% ({counted(ties, 'tie') if ties else 'no ties'})"
        )
    return f"The least left-out RMS error: {'; '.join(parts)}."


def _comparison_section(result: Reproduction) -> Section:
    blocks: list[Block] = [
        "Each law is fitted as published and with its constants freed, and ranked by the RMS error "
        "of rows left out of the fit, in per cent of λ. A gap to the best has its standard error. "
        f"The first {_LEADERS} are shown; tables/ has them all, with the laws that do not apply. "
        "Some published constants were fitted to these very data, which flatters them: Cheng's "
        "and Mikhailov's to Nikuradse's, and Tepaks' and Kyiv's to Shevelev's."
    ]
    for key, each in result.comparisons.items():
        blocks += [
            f"{comparison.finding(each, key)} Left out in turn: {each.folds}.",
            comparison.ranking_table(each, _LEADERS, brief=True),
        ]
        if key.startswith("nikuradse"):
            for name, caption, draw in (
                ("ranking", RANKING_CAPTION, draw_ranking),
                ("residuals", RESIDUALS_CAPTION, draw_residuals),
            ):
                blocks.append(picture(name, caption, partial(draw, result=each), vector=True))
    return Section("comparison", "The laws compared", blocks)


def _cards(result: Reproduction) -> Points:
    return Points(
        [
            (
                f"{c.name} ({c.kind}, {c.rows} rows)",
                " ".join([f"{c.citation}.", *c.notes, *c.errata]),
                "",
            )
            for c in result.cards
        ]
    )


def _chart(case: Case) -> Chart:
    drawn = chart(case.calibration, case.reference)
    # The panel's title already names the material.
    table = case.calibration.data.table
    prefix = f"{table['material'].iloc[0]} " if "material" in table else ""
    series = [replace(one, label=one.label.removeprefix(prefix)) for one in drawn.series]
    return replace(drawn, series=series)


def _study_section(study: Study) -> Section:
    drawn = [case for case in study.cases if case.drawn]
    panels = [(f"{case.label} ({case.fit.data['kind']} data)", _chart(case)) for case in drawn]
    sources = ", ".join(dict.fromkeys(case.fit.data["name"] for case in drawn))
    caption = f"λ and the residual, 100 ln(λ/λ of the law). Data: {sources}."
    draw = partial(draw_fits, panels=panels, legend_title=study.legend)
    blocks: list[Block] = [
        study.finding,
        study.method,
        picture(study.key, caption, draw, vector=True),
    ]
    if study.collapse:
        caption = "In wall units the six pipes fall on one curve, which the laws try to follow."
        title = f"Nikuradse ({drawn[0].fit.data['kind']} data)"
        draw = partial(draw_collapse, collapse=study.collapse, title=title)
        blocks.append(picture(f"{study.key}-collapse", caption, draw, vector=True))
    notes = (w.message for case in drawn for w in case.fit.warnings if w.code in _SHOWN_WARNINGS)
    return Section(
        study.key, study.title, [*blocks, _case_table(study), *listed(list(dict.fromkeys(notes)))]
    )


def _case_table(study: Study) -> TextTable:
    rows = []
    for case in study.cases:
        data, entries = case.fit.data, case.fit.to_dict()["parameters"]
        count = f"{data['rows_used']}" + (
            f" of {len(case.calibration.data)}" if data["rows_left_out"] else ""
        )
        cells = [
            [
                symbol(case.fit.law, name),
                value_text(name, estimate),
                error_text(name, estimate.stderr, estimate.unit),
                interval_text(name, estimate),
                _published(case, name),
            ]
            for name, estimate in case.fit.parameters.items()
            if "tie" not in entries[name] and estimate.status != "fixed"
        ]
        for index, row in enumerate(cells or [[""] * 5]):
            rows.append([case.label, count, case.rms, *row] if index == 0 else ["", "", "", *row])
    headers = ["Case", "Rows", "RMS", "", "Value", "Std. error", "95% interval", "Published"]
    width = len(headers) if any(row[3] for row in rows) else 3
    return TextTable(headers[:width], [row[:width] for row in rows], (1, 2))
