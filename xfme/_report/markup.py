"""The pieces of the page. Every word that comes from a fit is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape

import pandas as pd

from xfme._errors import XfmeError
from xfme._plots.panels import Drawn, Facets

_MOST_ROWS = 1000
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1c2530; max-width: 1100px;
       margin: 1.2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; margin: 0; }
h2 { font-size: 1.25em; border-bottom: 1px solid #d5dae0; margin: 1.2em 0 .5em; }
p, ul { margin: .5em 0; } li { margin: .2em 0; } summary { cursor: pointer; margin: .5em 0; }
figure { margin: 1.5em 0; } img { max-width: 100%; }
figcaption, .note { color: #56606b; font-size: 14px; }
.scroll { max-height: 30em; overflow: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .25em .7em; text-align: left; border-bottom: 1px solid #e6e9ed; }
td:not(:last-child) { white-space: nowrap; }
thead th { position: sticky; top: 0; background: #f1f3f6; }
"""


def page(pieces: Iterable[str]) -> str:
    body = "\n".join(pieces)
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>xfme report</title><style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n"
    )


def heading(words: str, level: int = 2) -> str:
    return f"<h{level}>{escape(words)}</h{level}>"


def paragraph(words: str, lead: str = "") -> str:
    return "<p>" + (f"<b>{escape(lead)}</b> " if lead else "") + f"{escape(words)}</p>"


def bullets(lines: Iterable[str]) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return items and f"<ul>{items}</ul>"


def note(words: str) -> str:
    return f'<p class="note">{escape(words)}</p>'


def figure(drawn: Drawn, caption: str) -> str:
    png = io.BytesIO()
    part = drawn.fig if isinstance(drawn, Facets) else drawn.figure
    part.figure.savefig(png, format="png", dpi=110)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def figure_if_possible(draw: Callable[[], Drawn], caption: str) -> str:
    """A figure that only some fits allow, or else why it is missing."""
    try:
        return figure(draw(), caption)
    except XfmeError as refusal:
        return note(f"A figure is left out here. {refusal}")


def table(rows: pd.DataFrame, folded: str = "") -> str:
    """With a title to be `folded` under, it opens on a click."""
    shown = rows.head(_MOST_ROWS).rename(
        columns=lambda n: str(n).removeprefix("n_").replace("_", " ")
    )
    html = shown.to_html(
        index=False, border=0, na_rep="", float_format="{:.3g}".format, escape=True
    )
    html = f'<div class="scroll">{html}</div>'
    if len(rows) > _MOST_ROWS:
        html += note(f"The first {_MOST_ROWS} of {len(rows)} rows.")
    return f"<details><summary>{escape(folded)}</summary>{html}</details>" if folded else html
