"""Markdown: tables, figures, and the marked sections of docs/performance.md."""

import math
import re
from collections.abc import Iterable, Sequence


def sections(page: str) -> list[str]:
    return re.findall(r"<!-- begin (\w+) -->", page)


def replace(page: str, section: str, text: str) -> str:
    begin, end = f"<!-- begin {section} -->", f"<!-- end {section} -->"
    start = page.index(begin) + len(begin)
    return f"{page[:start]}\n\n{text}\n\n{page[page.index(end, start) :]}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is aligned left, and the others, which hold figures, right."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def figure(value: float) -> str:
    """Three significant digits, or all of the whole part."""
    rounded = float(f"{value:.3g}")
    decimals = max(0, 2 - math.floor(math.log10(rounded))) if rounded else 0
    return f"{value:,.{decimals}f}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(seconds * 1e3)} ms"
