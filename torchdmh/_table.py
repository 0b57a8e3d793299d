"""A small table that reads well in a terminal and in a notebook."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any

_MOST_ROWS = 60
_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:,.0f}", "ess_tail": "{:,.0f}"}


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    default = "{:.2g}" if column.endswith(("mcse", "_se")) else "{:.4g}"
    return _FORMATS.get(column, default).format(value)


class Table:
    """Rows by label, then notes. ``table[label][column]`` is a plain Python value."""

    def __init__(
        self, labels: Sequence[str], columns: Mapping[str, Sequence[Any]], notes: Sequence[str]
    ) -> None:
        self.rows = {
            label: {name: column[index] for name, column in columns.items()}
            for index, label in enumerate(labels)
        }
        self._names, self._notes = list(columns), list(notes)

    def __getitem__(self, label: str) -> dict[str, Any]:
        return self.rows[label]

    def _shown(self) -> tuple[list[list[str]], list[str]]:
        body = [
            [label, *(_cell(*item) for item in row.items())]
            for label, row in list(self.rows.items())[:_MOST_ROWS]
        ]
        hidden = len(self.rows) - len(body)
        more = [f"... and {hidden:,} more rows, in .rows"] if hidden else []
        return [["", *self._names], *body], more + self._notes

    def __repr__(self) -> str:
        grid, notes = self._shown()
        first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
        lines = [
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in grid
        ]
        return "\n".join([*lines, "", *notes])

    def _repr_html_(self) -> str:
        (header, *body), notes = self._shown()

        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        rows = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in body)
        head = f"<thead><tr>{tagged('th', header)}</tr></thead>"
        return f"<table>{head}<tbody>{rows}</tbody></table>{tagged('p', notes)}"
