"""The commands that list or copy what is shipped: `examples`, `laws`, `fits` and `datasets`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from calib._files import shipped, write_files
from calib.cli.output import Json, say, show, show_json
from calib.errors import InputError
from calib.laws import all_laws
from calib.predict import load, shipped_fits
from calib.report.fit.wording import TextTable

datasets = typer.Typer(rich_markup_mode=None)


def examples(
    folder: Annotated[Path, typer.Argument(help="Where to put them; it is made if need be.")],
    json: Json = False,
) -> None:
    """Copy the generated examples into a folder. No file there is replaced.

    Example: calib examples examples
    """  # noqa: DOC501
    source = shipped("examples")
    example_paths = (
        path for path in sorted(source.rglob("*")) if path.suffix not in (".py", ".pyc")
    )
    files = {folder / p.relative_to(source): p.read_bytes() for p in example_paths if p.is_file()}
    for path, content in files.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path} exists, and is not the example. Give another folder.")
    write_files({path: content for path, content in files.items() if not path.exists()})
    if json:
        return show_json([str(path) for path in files])
    return say(f"The {len(files)} examples are in {folder}. They are generated, not measured.")


def laws(json: Json = False) -> None:
    """List the laws, with their parameters, ranges and sources.

    Example: calib laws
    """
    if json:
        fields = ("name", "symbol", "description", "unit", "published", "held")
        show_json(
            [
                {
                    "name": law.name,
                    "formula": law.formula,
                    "validity": law.validity,
                    "reynolds_range": [None if math.isinf(x) else x for x in law.reynolds_range],
                    "citation": law.citation,
                    "parameters": [
                        {key: getattr(p, key) for key in fields} for p in law.parameters
                    ],
                }
                for law in all_laws()
            ]
        )
        return
    for law in all_laws():
        say(f"{law.name}: {law.formula}", f"  {law.label}, for {law.validity}. {law.citation}.")
        for p in law.parameters:
            say(f"  {p.name}: {p.description}" + (f" (held at {p.published:g})" if p.held else ""))
        say("")


def fits(json: Json = False) -> None:
    """List the shipped fits, which `calib predict` takes by name.

    Example: calib fits
    """
    fits_by_name = {name: load(name) for name in shipped_fits()}
    rows = [
        [name, fit.law, fit.data.kind or "", fit.record.description or ""]
        for name, fit in fits_by_name.items()
    ]
    if json:
        show_json([dict(zip(("name", "law", "kind", "description"), r, strict=True)) for r in rows])
    else:
        show(TextTable(["Name", "Law", "Data", "Description"], rows))


@datasets.callback(invoke_without_command=True)
def list_datasets(context: typer.Context, json: Json = False) -> None:
    """List the datasets, or download those that are other people's.

    Example: calib datasets
    """
    if context.invoked_subcommand:
        context.obj = json
        return
    from calib.data.catalogue import HOW_TO_FETCH, all_cards

    cards = all_cards().values()
    if json:
        show_json([{**asdict(card), "is_available": card.is_available} for card in cards])
        return
    rows = [
        [c.name, c.kind, str(c.rows), "yes" if c.is_available else "no", c.citation] for c in cards
    ]
    show(TextTable(["Name", "Kind", "Rows", "Available", "Citation"], rows, (2,)))
    if not all(card.is_available for card in cards):
        say("", f"To download the others, {HOW_TO_FETCH}.")


@datasets.command()
def fetch(
    context: typer.Context,
    names: Annotated[list[str] | None, typer.Argument(help="Which ones; all if none.")] = None,
    json: Json = False,
) -> None:
    """Download datasets into the cache and check their SHA-256.

    No other command downloads anything.

    Example: calib datasets fetch nikuradse
    """
    from calib.data import catalogue

    wanted = [catalogue.get_card(name) for name in names or catalogue.all_cards()]
    paths = {
        card.name: [str(path) for path in catalogue.fetch(card)]
        for card in wanted
        if card.files or names
    }
    if json or context.obj:
        show_json(paths)
    else:
        say(*(f"{name}: {', '.join(files) or 'at hand'}" for name, files in paths.items()))
