"""One report, rendered for a terminal or a notebook."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Report:
    """A title, a table and lines of notes."""

    title: str
    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def text(self) -> str:
        """The report as plain text."""
        body = "\n".join(line.rstrip() for line in _cells(self.table).to_string().splitlines())
        return "\n\n".join(filter(None, [self.title, body, "\n".join(self.notes)]))

    def html(self) -> str:
        """The report as HTML, with all its text escaped."""
        title, notes = (
            "<br>".join(map(escape, lines)) for lines in (self.title.splitlines(), self.notes)
        )
        with pd.option_context("display.max_colwidth", None):
            table = _cells(self.table).to_html(border=0)
        return f"<div><p><strong>{title}</strong></p>{table}<p>{notes}</p></div>"


class Printable:
    """Gives a result its text and notebook forms, from its `_report`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def number(value: float, resolution: float = np.inf) -> str:
    """Four significant digits, or more if it takes more to show a change of `resolution`."""
    if np.isnan(value):
        return ""
    if value == 0 or np.isinf(value):
        return f"{value + 0.0:g}"
    size = int(np.floor(np.log10(abs(value))))
    digits = max(4, size + 1) if size < 7 else 4
    if 0 < resolution < np.inf:
        digits = int(np.clip(size - np.floor(np.log10(resolution)) + 2, digits, 15))
    return f"{value:#.{digits}g}".rstrip(".")


def resolved(table: pd.DataFrame, resolution: Any) -> pd.DataFrame:
    """Write each row with the digits that its `resolution` (a standard error, say) calls for."""
    rows = [
        [number(value, step) for value in row]
        for row, step in zip(table.to_numpy(), np.asarray(resolution), strict=True)
    ]
    return pd.DataFrame(rows, table.index, table.columns)


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    def cell(value: Any) -> str:
        if value is pd.NA:
            return ""
        return number(float(value)) if isinstance(value, float | np.floating) else str(value)

    return table.astype(object).map(cell)
