"""Users' text in terminals, XML and Markdown."""

import re
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """On one line, and without the characters that XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$@!#])", r"\\\1", printable(text))


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(cells: Sequence[str]) -> str:
        return "| " + " | ".join(map(markdown_text, cells)) + " |"

    return "\n".join([line(headings), "|---" * len(headings) + "|", *map(line, rows)])
