"""Word lists and counts for use in a sentence."""

from collections.abc import Sequence


def join(words: Sequence[str]) -> str:
    """Join words as in "a, b and c".

    Args:
        words: One word or more.

    Returns:
        The words, with "and" before the last and commas between the others.
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def some(names: Sequence[str], most: int = 6, total: int | None = None) -> str:
    """List the first few names, as in "a, b and 12 more".

    Args:
        names: The names, or only the first of them if `total` is given.
        most: The largest number of names to show.
        total: The number of all the names. The default is the length of `names`.

    Returns:
        The names with commas between them, and the count of any that are not shown.
    """
    more = (total or len(names)) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def counted(count: int, noun: str) -> str:
    """Word a count with its noun, as in "1 row" or "1,200 rows".

    Args:
        count: The number of things.
        noun: The singular of a noun whose plural adds "s".

    Returns:
        The count and the noun.
    """
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
