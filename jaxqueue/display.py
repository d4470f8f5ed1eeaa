"""Results as HTML, for a notebook. Every text is escaped, since names and warnings may quote a user's file."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

_LEFT = "text-align: left"
_WARNING = "border-left: 3px solid #d55e00; margin: 0.4em 0; padding-left: 0.6em"
"""No colour is set for text or background, so that light and dark themes both read well."""
_MOST_OPEN_ROWS = 12
"""A longer table, such as the intervals of a week, starts folded."""


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]


def card(
    headline: str,
    facts: Mapping[str, object] | None = None,
    warnings: Iterable[str] = (),
    tables: Iterable[Table] = (),
) -> str:
    """A headline, its warnings, a row for each fact that is not None, and each table that has rows."""
    rows = [_cell("th", name) + _cell("td", fact) for name, fact in (facts or {}).items() if fact is not None]
    parts = [
        f"<strong>{html.escape(headline)}</strong>",
        *(f'<p style="{_WARNING}">Warning: {html.escape(warning)}</p>' for warning in warnings),
        _rows(rows) if rows else "",
        *(_folded(table) for table in tables if table.rows),
    ]
    # These classes keep a notebook from reading the text between two dollar signs as mathematics.
    return f'<div class="jaxqueue tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _folded(table: Table) -> str:
    head = "".join(_cell("th", column) for column in table.columns)
    body = ["".join(_cell("td", each) for each in row) for row in table.rows]
    state = " open" if len(body) <= _MOST_OPEN_ROWS else ""
    return f"<details{state}><summary>{html.escape(table.title)}</summary>{_rows([head, *body])}</details>"


def _rows(rows: Iterable[str]) -> str:
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _cell(tag: str, content: object) -> str:
    return f'<{tag} style="{_LEFT}">{html.escape(str(content))}</{tag}>'
