"""One self-contained HTML page about a fit."""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, import_extra, public
from xfme._kernels import Array
from xfme._labelled.fitting.schema import STORE_ATTRS
from xfme._labelled.fitting.view import FitView
from xfme._labelled.questions.significance import test
from xfme._labelled.questions.summary import overview, summary
from xfme._plots.figures import Plots
from xfme._plots.methods import CITATION, methods_paragraph

_MOST_DETAILED = 6
_MOST_ROWS = 1000
_MOST_TERMS = 6
_MOST_BYTES = 2**28
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 1100px;
       margin: 2em auto; padding: 0 1em; }
h2 { border-bottom: 1px solid #d5dae0; margin-top: 1.8em; }
figure { margin: 1.5em 0; } img { max-width: 100%; }
figcaption, .note { color: #56606b; font-size: 14px; }
.scroll { max-height: 30em; overflow: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .25em .7em; text-align: left; border-bottom: 1px solid #e6e9ed; }
thead th { position: sticky; top: 0; background: #f1f3f6; }
"""


@public
def report(
    fit: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    baseline: tuple[float | None, float | None] | None = None,
) -> Path:
    """Write figures, tables, checks, settings and a methods paragraph as one HTML file.

    An overview shows every unit, and up to six get figures of their own. To see others, report
    on a selection. The page runs no script and loads nothing.

    Parameters
    ----------
    fit
        A fit.
    path
        The file to write. It may replace an HTML file, but no other.

    Returns
    -------
    pathlib.Path
        The file.

    Examples
    --------
    >>> xfme.simulate().signal.fme.fit().fme.report("report.html").name
    'report.html'
    """
    path = Path(path)
    if path.is_dir() or (path.exists() and path.suffix.lower() not in (".html", ".htm")):
        raise XfmeError(f"{path} exists and is no HTML file; choose another name for the report.")
    figure = import_extra("matplotlib.figure", extra="plot").Figure
    view = FitView(_loaded(FitView(fit).fit))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Each level of .* has a single run")  # among the checks
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the tables show such labels
        body = "\n".join(_sections(view, figure))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>xfme report</title><style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n",
        encoding="utf-8",
    )
    return path


def _sections(view: FitView, figure: Any) -> Iterator[str]:
    fit, table = view.fit, summary(view.fit)
    families = list(dict.fromkeys(view.families.values()))
    units = _along_one_dim(view, table)
    fitted = np.flatnonzero(table["structure"] != "not_fitted")
    pool = fitted if len(fitted) else np.arange(len(table))
    shown = pool[np.unique(np.linspace(0, len(pool) - 1, _MOST_DETAILED).round().astype(int))]
    everything, some = (
        Plots(units(np.arange(len(table))), figure),
        Plots(_loaded(units(shown)), figure),
    )
    layout: dict[str, Any] = {"col_wrap": 2 if len(shown) == 4 else 3}

    yield "<h1>xfme report</h1>"
    yield "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in overview(fit)[:-1]) + "</ul>"
    if len(shown) < len(table):
        yield _note(f"Overviews show all {len(table)} units; the other figures show {len(shown)}.")
    yield "<h2>Population</h2>"
    if len(table) > 1:
        yield _figure(everything.overview(), "The population's curve in every unit.")
    yield _figure(some.spectrum(**layout), "The population's curve, with its band and the spread.")
    for family in families:
        yield f"<h2>Effect of {escape(family)}</h2>"
        for term in view.terms(family)[:_MOST_TERMS]:
            if len(table) > 1 and "effect" in fit and term in np.atleast_1d(fit["term"]):
                yield _figure(everything.overview(term), "The thresholded effect in every unit.")
            yield _figure(some.effect(term, **layout), "The unthresholded effect, with its band.")
        tests = test(fit, family, adjust="holm").reset_coords(drop=True).compute()
        rows = pd.DataFrame({name: v.values.ravel() for name, v in tests.items()}, table.index)
        yield _note(
            "One test of the whole curve in each unit; the p value is Holm-adjusted across units."
        )
        yield _table(rows.sort_values("p_unadjusted"), bool(view.batch))
    yield "<h2>Replicates</h2>"
    if view.replicate in fit.dims:
        if "predicted" in fit:
            yield _figure(
                some.predicted(**layout), "Each replicate's predicted curve, as a difference."
            )
        yield _figure(some.correlation(**layout), "The fitted correlation between replicates.")
    yield _figure(
        some.variance(**layout), "Variance by scale. A scale without a dot has no random effect."
    )
    yield "<h2>Units and checks</h2>"
    yield _note(
        "Units with a remark come first. A noise ratio far from 1 points to leakage or to "
        "replicates that are not stationary; outlying replicates are often artefacts."
    )
    fine = ((table["checks"] == "") & (table["status"] == "ok")).to_numpy()
    yield _table(table.iloc[np.argsort(fine, kind="stable")], bool(view.batch))
    yield f"<h2>Methods</h2><p>{escape(methods_paragraph(view))}</p><p>{escape(CITATION)}</p>"
    hidden = ("noise", "term_families", *STORE_ATTRS)
    settings = [(name, str(value)) for name, value in fit.attrs.items() if name not in hidden]
    yield "<h2>Settings</h2>" + _table(pd.DataFrame(settings, columns=["setting", "value"]), False)


def _loaded(fit: xr.Dataset) -> xr.Dataset:
    """Compute once what is small enough to hold, since a lazy fit is redone for every figure."""
    for part in (fit, fit.drop_vars(["predicted", "correlation_matrix"], errors="ignore")):
        if part.nbytes <= _MOST_BYTES:
            return fit.assign(part.compute().data_vars.variables)
    return fit


def _along_one_dim(view: FitView, table: pd.DataFrame) -> Callable[[Array], xr.Dataset]:
    """Pick units by their row in the table, and line them up along one labelled dimension."""
    fit = view.fit

    def pick(rows: Array) -> xr.Dataset:
        if len(view.batch) < 2:
            return fit.isel(dict.fromkeys(view.batch, rows))
        name = ", ".join(view.batch)
        cells = np.unravel_index(rows, fit["status"].shape)
        labels = [", ".join(map(str, table.index[row])) for row in rows]
        points = {dim: xr.Variable(name, cell) for dim, cell in zip(view.batch, cells, strict=True)}
        return fit.isel(points).assign_coords({name: labels})

    return pick


def _figure(drawn: Any, caption: str) -> str:
    png = io.BytesIO()
    (drawn.fig if hasattr(drawn, "axs") else drawn.figure).savefig(png, format="png", dpi=110)
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    caption = escape(caption)
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )


def _table(table: pd.DataFrame, index: bool) -> str:
    rows = (table.reset_index() if index else table).head(_MOST_ROWS)
    rows = rows.rename(columns=lambda name: str(name).removeprefix("n_").replace("_", " "))
    html = rows.to_html(index=False, border=0, na_rep="", float_format="{:.3g}".format, escape=True)
    cut = _note(f"The first {_MOST_ROWS} of {len(table)} rows.") if len(table) > _MOST_ROWS else ""
    return f'<div class="scroll">{html}</div>{cut}'


def _note(words: str) -> str:
    return f'<p class="note">{escape(words)}</p>'
