"""One self-contained HTML page, with its tables as CSV and its figures as PNG beside it."""

import base64
import html
import io
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxpso.runtime.files import write_atomically

_MOST_ROWS = 300
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, h3 { line-height: 1.2; } h2 { margin-top: 2.5rem; border-bottom: 1px solid #d5dae1; }
p, li { max-width: 52rem; overflow-wrap: anywhere; } li { margin: .4rem 0; }
img { max-width: 100%; } .scroll { overflow-x: auto; } summary { cursor: pointer; margin: .5rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .55rem; border-bottom: 1px solid #e4e8ed; text-align: right; }
th { vertical-align: bottom; background: #f3f5f8; } td { white-space: nowrap; }
.text { text-align: left; } .marked { background: #fde8e6; } small { color: #596474; }
"""


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
    return html.escape(str(value))


def _markup(part: str | list[str]) -> str:
    if isinstance(part, str):
        return part
    return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in part) + "</ul>"


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


class Page:
    """Everything that is added is text: no name from a user can become markup."""

    def __init__(self, title: str, folder: Path) -> None:
        self._title, self._folder = title, folder
        self._parts: list[str | list[str]] = []
        self._add("h1", title)

    def heading(self, text: str) -> None:
        """Start a section."""
        self._add("h2", text)

    def text(self, text: str) -> None:
        """Add a paragraph."""
        self._add("p", text)

    def bullets(self, items: list[str]) -> list[str]:
        """Add a list. Items can be appended to it until the page is saved."""
        self._parts.append(items)
        return items

    def table(
        self, name: str, table: pd.DataFrame, *, marked: Any = None, folded: str | None = None
    ) -> None:
        """Add a table and write `name.csv`. A `folded` one opens under that caption."""
        self._write(f"{name}.csv", table.map(_inert).to_csv(index=False).encode())
        shown = table.head(_MOST_ROWS)
        kinds = ["" if shown[c].dtype.kind in "iuf" else ' class="text"' for c in shown]
        marks = [False] * len(table) if marked is None else list(marked)

        def row(tag: str, values: Iterable[Any], mark: bool) -> str:
            cells = (f"<{tag}{k}>{_cell(v)}</{tag}>" for k, v in zip(kinds, values, strict=True))
            return ('<tr class="marked">' if mark else "<tr>") + "".join(cells) + "</tr>"

        rows = [row("th", (str(column).replace("_", " ") for column in shown), False)]
        rows += map(row, ["td"] * len(shown), shown.astype(object).to_numpy(), marks)
        cut = f"The first {len(shown)} of {len(table):,} rows. " if len(shown) < len(table) else ""
        body = f'<div class="scroll"><table>{"".join(rows)}</table></div>'
        body += f"<small>{cut}{name}.csv</small>"
        if folded:
            body = f"<details><summary>{html.escape(folded)}</summary>{body}</details>"
        self._parts.append(body)

    def figure(self, name: str, caption: str, panels: Sequence[Callable[..., Any]]) -> None:
        """Call each `panel(ax=...)`, three to a row, add them and write `name.png`."""
        columns, rows = min(3, len(panels)), math.ceil(len(panels) / 3)
        figure = Figure(figsize=(max(6, 4.4 * columns), 3.6 * rows), layout="constrained")
        for position, draw in enumerate(panels, 1):
            draw(ax=figure.add_subplot(rows, columns, position))
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=110)
        self._write(f"{name}.png", content.getvalue())
        source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
        self.text(caption)
        self._parts.append(f'<img alt="{html.escape(caption)}" src="{source}">')

    def save(self) -> Path:
        """Write `index.html`, and give its path."""
        head = (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{html.escape(self._title)}</title><style>{_STYLE}</style>"
        )
        return self._write(
            "index.html", "\n".join([head, *map(_markup, self._parts), "</html>\n"]).encode()
        )

    def _add(self, tag: str, text: str) -> None:
        self._parts.append(f"<{tag}>{html.escape(text)}</{tag}>")

    def _write(self, name: str, content: bytes) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        write_atomically(self._folder / name, content)
        return self._folder / name
