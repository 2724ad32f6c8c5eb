"""Count the lines of code of the statistical core, which a statistician must be able to audit.

    python -m benchmarks.size

Blank lines, comments and docstrings are not code.
"""

import ast
from pathlib import Path

import calib
from benchmarks.limits import finish

CORE, MOST_LINES = ("inference", "fitting/instruments"), 3200


def lines_of_code(path: Path) -> int:
    source, prose = path.read_text(encoding="utf-8"), set[int]()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            prose.update(range(node.body[0].lineno, (node.body[0].end_lineno or 0) + 1))
    lines = enumerate((line.strip() for line in source.splitlines()), 1)
    return sum(bool(line) and not line.startswith("#") and n not in prose for n, line in lines)


def main() -> None:
    package = Path(calib.__file__).parent
    total = sum(lines_of_code(path) for folder in CORE for path in (package / folder).rglob("*.py"))
    print(f"{' and '.join(CORE)} have {total:,} lines of code; the limit is {MOST_LINES:,}.")
    finish(["the size of the core"] if total > MOST_LINES else [])


if __name__ == "__main__":
    main()
