"""Rows of text as a table, for a terminal and for a notebook."""

import html
import sys
from collections.abc import Sequence

from sbi_signature.runtime.saving import PicklesByName


class ShowsAsTable(PicklesByName):
    """A row with one cell is a remark, and spans the table."""

    def _rows(self) -> Sequence[Sequence[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = [[_printable(text) for text in row] for row in self._rows()]
        full = [row for row in rows if len(row) > 1]
        widths = [max(map(len, column)) + 3 for column in zip(*full, strict=True)]
        return "\n".join("".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        rows = self._rows()
        cell = '<td colspan="{}" style="text-align:left;white-space:pre-wrap">{}</td>'
        width = max(map(len, rows))
        lines = (
            "".join(cell.format(width // len(row), html.escape(text)) for text in row)
            for row in rows
        )
        # The classes keep a notebook from reading dollar signs as maths.
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            + "".join(f"<tr>{line}</tr>" for line in lines)
            + "</table>"
        )


def _printable(text: str) -> str:
    """Output on Windows is often cp1252, which has no Greek, and `print` would raise."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.replace("θ", "theta").encode(encoding, "backslashreplace").decode(encoding)


def as_label(name: str) -> str:
    """For matplotlib, which takes dollar signs for maths and hides a leading underscore."""
    return "\u200b" * name.startswith("_") + name.replace("$", r"\$")
