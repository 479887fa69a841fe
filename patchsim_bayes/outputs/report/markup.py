"""HTML from templates, in which every value is escaped unless the template says otherwise."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from html import escape
from typing import Any

import pandas as pd

from patchsim_bayes.outputs.report.description.diagram import Diagram

_MOST_ROWS = 20


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader(__package__, "html")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = _cell
    return environment


def rendered(template: str, **values: Any) -> str:
    return str(_templates().get_template(template).render(values))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
    if not isinstance(value, str) and pd.isna(value):
        return ""
    return value.date().isoformat() if isinstance(value, pd.Timestamp) else str(value)


def table_rows(table: pd.DataFrame) -> str:
    """Escaped here, since a template takes several times as long over thousands of rows."""
    columns = []
    for name in table:
        opening = '<td class="number">' if table[name].dtype.kind == "f" else "<td>"
        columns.append([f"{opening}{escape(_cell(value))}</td>" for value in table[name].tolist()])
    return "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))


def card(
    title: str,
    lines: Iterable[str] = (),
    table: pd.DataFrame | None = None,
    sections: Mapping[str, Sequence[str]] | None = None,
    diagram: Diagram | None = None,
) -> str:
    """What a notebook shows for an object."""
    table = pd.DataFrame() if table is None else table.dropna(axis=1, how="all")
    return rendered(
        "card.html",
        title=title,
        lines=lines,
        diagram=diagram,
        sections=sections,
        columns=list(table),
        rows=[*table[:_MOST_ROWS].itertuples(index=False)],
        more=max(len(table) - _MOST_ROWS, 0),
    )
