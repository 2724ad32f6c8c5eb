"""The report that `calib reproduce` writes, which re-derives published coefficients."""

from dataclasses import replace
from functools import partial

from calib._words import join
from calib.data.catalogue import HOW_TO_FETCH
from calib.fitting.curves import Chart, chart, joint_regions
from calib.predict.display import error_text, interval_text, value_text
from calib.predict.estimate import warning_codes
from calib.predict.joint import base_name
from calib.report.comparison import matrix_wording
from calib.report.comparison.matrix import matrix_picture
from calib.report.comparison.page import RESIDUALS_CAPTION, draw_residuals
from calib.report.comparison.wording import law_title, percent
from calib.report.fit.figures import draw_collapse, draw_fits
from calib.report.fit.parameter_figures import draw_regions
from calib.report.fit.wording import TextTable, symbol
from calib.report.page import (
    Block,
    Page,
    Points,
    Section,
    to_html,
    to_markdown,
    vector_files,
)
from calib.report.studies import audit, transition
from calib.report.studies.coefficients import (
    abstract,
    agreement_picture,
    coefficient_table,
    coefficients,
    published_text,
)
from calib.report.studies.references import reference_blocks
from calib.report.style import picture
from calib.studies.names import NAMES
from calib.studies.reproduce import Reproduction
from calib.studies.study import Case, Study

_INTRODUCTION = (
    "Where we disagree with a paper, both values are shown. Ranges in brackets are 95% intervals."
)
_METHOD = (
    "Each law is fitted by least squares in ln λ, with no starting guess. The intervals are "
    "profile intervals (Bates and Watts 1988). The points of one pipe share that pipe's errors, "
    "so where there are several pipes the standard errors come from the jackknife over pipes "
    "(MacKinnon, Nielsen and Webb 2023). A joint fit also gives each pipe a random factor "
    "(Pinheiro and Bates 2000). A p-value is that of an F test of the published values together. "
    "It takes them as exact, although they are rounded, and is not adjusted for the number of "
    "tests.",
    "The data are fitted as printed. No interval includes the calibration errors of the original "
    "rigs, which are not known, and 1% in λ moves a roughness by 2% or more. So a disagreement "
    "of a few per cent shows that a value does not follow from these numbers, and not that it is "
    "wrong.",
    'Every fit has a verdict. "Good" means that no test found a fault. "Check" names a fault that '
    'may make the interval too narrow. "Unusable" means that some coefficient is undetermined, or '
    "that the law cannot reach the points. No coefficient of such a fit is printed.",
)
_GENERATED = (
    "These fits are to generated points: curves sampled from Shevelev's design formulas, and a "
    "synthetic stand-in for the TsAGI pipe. They show how two formulas differ, or that the fitting "
    "recovers a planted value. They are no evidence about any real pipe."
)


def missing_line(result: Reproduction) -> str:
    """Say how to add the datasets that are not available.

    Args:
        result: The results of all the studies.

    Returns:
        A sentence that names those datasets and says how to fetch them.
    """
    names = ", ".join(NAMES[name] for name in result.missing)
    return f"To add the studies of further datasets ({names}), {HOW_TO_FETCH}."


def report_page(result: Reproduction) -> Page:
    """Build the report of the studies.

    Args:
        result: The results of all the studies.

    Returns:
        The page. The coefficients come first, then the studies of measured data, and then the
        studies of generated data.
    """
    measured = [study for study in result.studies if study.cases[0].is_measured]
    generated = [study for study in result.studies if not study.cases[0].is_measured]
    coefficient_blocks: list[Block] = [
        coefficient_table(coefficients(result, True)),
        agreement_picture(result),
    ]
    audit_note = (
        f"The papers' tables were recomputed too. {audit.summary(result.audit)} They are on a page "
        "of their own: audit.html, or audit.md."
    )
    sections = [
        Section("abstract", "Abstract", [abstract(result)]),
        Section("coefficients", "Coefficients from measurements", coefficient_blocks),
        Section("method", "Method", [*_METHOD, *[missing_line(result)] * bool(result.missing)]),
        *map(_study_section, measured),
        transition.section(result.transition),
        _comparison_section(result),
        Section(
            "generated",
            "Coefficients from generated data",
            [_GENERATED, coefficient_table(coefficients(result, False))],
        ),
        *map(_study_section, generated),
        Section("data", "Data", [_cards(result), audit_note]),
        Section("references", "References", reference_blocks(result.cards)),
    ]
    return Page("Published pipe-friction coefficients, re-derived", _INTRODUCTION, sections)


def report_files(result: Reproduction, page: Page) -> dict[str, str | bytes]:
    """Render the report and the audit as files.

    Args:
        result: The results of all the studies.
        page: The report, from `report_page`.

    Returns:
        The content of each file by its path under reports/: the pages in HTML and Markdown, the
        figures as PNG and PDF, and the tables as CSV.
    """
    audit_page, pdf_files = audit.audit_page(result.audit), vector_files(page, ["pdf"])
    files: dict[str, str | bytes] = {"index.html": to_html(page), "README.md": to_markdown(page)}
    files |= {
        "audit.html": to_html(audit_page),
        "audit.md": to_markdown(replace(audit_page, sections=audit_page.sections[:1])),
    }
    files |= {f"figures/{each.name}.png": each.png for each in page.pictures}
    files |= {f"figures/{name}": pdf for name, pdf in pdf_files.items()}
    tables = {f"compare-{key}": each.to_frame() for key, each in result.comparisons.items()}
    tables |= {"matrix": result.comparisons.to_frame(), "audit": audit.as_frame(result.audit)}
    for name, frame in tables.items():
        files[f"tables/{name}.csv"] = frame.to_csv(
            index=False, float_format="%.5g", lineterminator="\n"
        )
    return files


def _comparison_section(result: Reproduction) -> Section:
    """Return the section that ranks every law on every dataset by its cross-validated error."""
    matrix = result.comparisons
    rows = [
        [
            NAMES[name],
            f"{comparison._data.is_usable.sum():,}",
            comparison.folds,
            f"{law_title(comparison[0].law)}, {comparison[0].variant}",
            percent(comparison[0].cv_rms_percent),
            str(sum(entry.verdict == "tie" for entry in comparison)),
        ]
        for name, comparison in matrix.items()
    ]
    headers = ["Dataset", "Rows", "Held out in turn", "Least error", "RMS (%)", "Laws that tie"]
    blocks: list[Block] = [
        matrix_wording.finding(matrix),
        "Each law is fitted as published and with its constants freed, and is scored by the RMS "
        "error of turbulent rows that were held out of its fit. The laws are in the order of the "
        "geometric mean of their errors over the best one's, with those that apply to under half "
        "of the datasets last. The folder tables has every figure.",
        "Three things limit that order. Most of the datasets are of smooth pipes, on which many "
        "laws tie. Some published constants were fitted to these very data, which flatters them: "
        "Cheng's and Mikhailov's to Nikuradse's, and Tepaks' and Kyiv's to Shevelev's. And the "
        "priors of our own averaged law were chosen with Nikuradse's pipes and the Superpipes in "
        "view.",
        matrix_picture(matrix, matrix.ranking, NAMES),
        TextTable(headers, rows, (1, 4, 5)),
    ]
    for name in (name for name in matrix if name.startswith("nikuradse")):
        draw = partial(draw_residuals, result=matrix[name])
        blocks.append(picture("residuals", f"{NAMES[name]}. {RESIDUALS_CAPTION}", draw))
    return Section("comparison", "Every law on every dataset", blocks)


def _cards(result: Reproduction) -> Points:
    """Return a list of the datasets, each with its size, kind, notes and errata."""
    return Points(
        [
            (
                NAMES[card.name],
                " ".join([f"{card.rows} rows ({card.kind}).", *card.notes, *card.errata]),
                "",
            )
            for card in result.cards
        ]
    )


def _chart(case: Case) -> Chart:
    """Return the chart of a case, with its published curve and with short labels for its series."""
    case_chart = chart(case.calibration, case.reference)
    # The panel's title already names the material.
    table = case.calibration.data.table
    prefix = f"{table['material'].iloc[0]} " if "material" in table else ""
    series = [replace(each, label=each.label.removeprefix(prefix)) for each in case_chart.series]
    return replace(case_chart, series=series)


def _study_section(study: Study) -> Section:
    """Return a study's section: its finding, method, figures, table of fits and verdicts."""
    drawn_cases = [case for case in study.cases if case.drawn]
    panels = [(f"{case.label} ({case.fit.data.kind})", _chart(case)) for case in drawn_cases]
    sources = "; ".join(
        dict.fromkeys(NAMES[case.calibration.data.source.name] for case in drawn_cases)
    )
    caption = f"λ and the residual, 100 ln(λ/λ of the law). Data: {sources}."
    draw = partial(draw_fits, panels=panels, legend_title=study.legend)
    blocks: list[Block] = [study.finding, study.method, *study.remarks]
    blocks.append(picture(study.key, caption, draw))
    if study.collapse:
        caption = "In wall units the six pipes fall on one curve, which the laws try to follow."
        draw = partial(draw_collapse, collapse=study.collapse, title=sources)
        blocks.append(picture(f"{study.key}-collapse", caption, draw))
    test = (first_case := study.cases[0]).calibration.record.test
    if test and len(test.values) > 1:
        draw = partial(
            draw_regions,
            fit=first_case.fit,
            regions=joint_regions(first_case.calibration),
            stated=test.values,
            stated_as="published",
        )
        caption = (
            f"{first_case.label}: the pairs of values that the data allow, and the published pair."
        )
        blocks.append(picture(f"{study.key}-region", caption, draw))
    return Section(study.key, study.title, [*blocks, _case_table(study), *_verdicts(study)])


def _verdicts(study: Study) -> list[Block]:
    """Return each fit's joint test, and the reasons for a verdict that is not good."""
    items = []
    for case in study.cases:
        verdict, test = case.fit.verdict, case.calibration.record.test
        reasons = [_reason(case, code) for code in verdict.reasons]
        sentences = [f"Verdict: {verdict.level}.", *reasons] if reasons else []
        if test and len(test.values) > 1:
            sentences.append(f"Against the published values together, {test}.")
        if sentences:
            items.append((case.label, " ".join(sentences), ""))
    return [Points(items)] if items else []


def _reason(case: Case, code: str) -> str:
    """Return a sentence on a warning's code, which names any parameters that are undetermined."""
    if code != "unidentified":
        return f"{warning_codes()[code].meaning}."
    estimates = case.fit.parameters.items()
    names = [symbol(case.fit.law, base_name(n)) for n, e in estimates if e.status == "unidentified"]
    return f"The points leave {join(list(dict.fromkeys(names)))} undetermined."


def _case_table(study: Study) -> TextTable:
    """Return a table of a study's fits, with a row for each free parameter that may be quoted."""
    rows = []
    for case in study.cases:
        data, entries = case.fit.data, case.fit.record.parameters
        count = f"{data.rows_used}" + (
            f" of {len(case.calibration.data)}" if data.rows_left_out else ""
        )
        parameter_rows = [
            [
                symbol(case.fit.law, base_name(name)) + name.removeprefix(base_name(name)),
                value_text(name, estimate),
                error_text(name, estimate.stderr, estimate.unit),
                interval_text(name, estimate),
                published_text(case, name),
            ]
            for name, estimate in case.fit.parameters.items()
            if not entries[name].tie and estimate.status != "fixed" and case.is_quotable
        ]
        case_cells = [case.label, count, case.rms, case.fit.verdict.level]
        for index, row in enumerate(parameter_rows or [[""] * 5]):
            rows.append([*([""] * 4 if index else case_cells), *row])
    headers = [
        "Case",
        "Rows",
        "RMS",
        "Verdict",
        "",
        "Value",
        "Std. error",
        "95% interval",
        "Published",
    ]
    width = len(headers) if any(row[4] for row in rows) else 4
    return TextTable(headers[:width], [row[:width] for row in rows], (1, 2))
