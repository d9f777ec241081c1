"""The report: its findings first, then their figures, the checks and the methods."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, public
from xfme._report import markup, sections, wording
from xfme._report.findings import Finding, Units, find
from xfme._report.sample import sample_of
from xfme._report.wording import CITATION, methods_paragraph
from xfme._results.view import Baseline, FitView

_MOST_QUESTIONS = 16


@public
def report(
    fit: xr.Dataset, path: str | os.PathLike[str], *, baseline: Baseline | None = None
) -> Path:
    """Write a fit's findings, figures, checks and a methods paragraph as one HTML file.

    Each term is tested in every unit at 5%, adjusted for the number of units but not for that of
    the terms. The findings say where the bands exclude zero, and by how much. A few units get
    figures of their own; to see others, report on a selection. The page runs no script and loads
    nothing.

    Parameters
    ----------
    fit
        A fit.
    path
        The file to write. It may replace an HTML file, but no other.
    baseline
        For a fit with `window=`, as for `band`. Unless given, the population is compared with the
        windows that end by time 0, if there are any, and terms are taken without a baseline.

    Returns
    -------
    pathlib.Path
        The file.

    See Also
    --------
    summary : The checks as a table.
    test : The test behind each finding.

    Examples
    --------
    >>> xfme.simulate().signal.fme.fit().fme.report("report.html").name
    'report.html'
    """
    path = Path(path)
    if path.suffix.lower() in (".pdf", ".png", ".svg", ".docx"):
        warnings.warn(
            f"{path} will hold HTML; name it {path.stem}.html, and print it from a browser.",
            stacklevel=3,
        )
    if path.is_dir() or (path.exists() and path.suffix.lower() not in (".html", ".htm")):
        raise XfmeError(f"{path} exists and is no HTML file; choose another name for the report.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Remark: ")  # the page words them
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the tables show such labels
        page = markup.page(_pieces(Units(fit), baseline))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    return path


def _pieces(units: Units, baseline: Baseline | None) -> Iterator[str]:
    view = units.view
    sample = sample_of(units)
    yield markup.heading("xfme report", 1)
    yield markup.note(wording.about(units))
    questions = _questions(view, baseline)
    findings = [find(units, *question) for question in questions[:_MOST_QUESTIONS]]
    yield markup.heading("Findings")
    rows = units.spread
    if "first" in view.fit.coords and view.quantity.is_of_pairs:
        rows, words = wording.strongest_coherence(units)
        yield markup.paragraph(words, f"{view.display.name}.")
    yield from _findings(units, findings, len(questions))
    yield markup.heading("Checks that need a look")
    yield markup.bullets(wording.checks(units)) or markup.paragraph("None.")
    if sample.note_on_checks:
        yield markup.note(sample.note_on_checks)
    for finding in sorted(findings, key=lambda finding: not len(finding.found)):
        yield from sections.finding(units, finding)
    yield from sections.population(units, rows)
    if view.fit.sizes.get(view.replicate, 0) > 1:
        yield from sample.section(next((f.ranked for f in findings if len(f.found)), rows))
    yield from _appendix(units, findings)


def _questions(
    view: FitView, baseline: Baseline | None
) -> Sequence[tuple[str | None, Baseline | None]]:
    """The change within a trial, where there is a baseline, and then each term."""
    terms = [(term, baseline) for term in dict.fromkeys(view.families.values())]
    if baseline is None and (windows := view.quantity.windows):
        last = -windows.length / 2
        has_both = windows.first_centre <= last < view.fit[view.outer].max()
        baseline = (None, last) if has_both else None
    return terms if baseline is None else [(None, baseline), *terms]


def _findings(units: Units, findings: list[Finding], n_asked: int) -> Iterator[str]:
    view = units.view
    for finding in sorted(findings, key=lambda finding: not len(finding.found)):
        lead = f"{wording.title(view, finding.question)}."
        yield markup.paragraph(wording.verdict(units, finding), lead)
        yield markup.bullets(wording.regions(units, finding))
    if not findings:
        way = ""
        if view.quantity.windows and view.quantity.spectral:
            way = ", and no window that ends by 0 to serve as a baseline"
        elif view.quantity.windows:
            way = ", and the report was given no baseline"
        yield markup.paragraph(f"Nothing was tested: the fit has no formula{way}.")
    if words := sample_of(units).drift:
        yield markup.paragraph(words)
    notes = (
        [f"Only the first {len(findings)} of {n_asked} terms were tested."]
        if n_asked > len(findings)
        else []
    )
    if any(finding.regions for finding in findings):
        notes.append("Ranges are where a band excludes zero; an effect may reach further.")
    if len(findings) > 1:
        notes.append(f"The {len(findings)} tests are each at 5%, not adjusted for one another.")
    if not all(len(finding.found) for finding in findings):
        notes.append("Where nothing was found, the bands below show how much could be hidden.")
    if sample := {"session", "subject"}.intersection(view.batch):
        notes.append(f"Each {min(sample)} stands alone here; pool them to speak of the study.")
    if notes:
        yield markup.note(" ".join(notes))


def _appendix(units: Units, findings: list[Finding]) -> Iterator[str]:
    table = units.table
    yield markup.heading("Units and checks")
    yield markup.note("Units with a remark come first. The manual's page on limits explains each.")
    fine = ((table["checks"] == "") & (table["status"] == "ok")).to_numpy()
    hidden = list(sample_of(units).hidden_columns)
    table = table.iloc[np.argsort(fine, kind="stable")].drop(columns=hidden)
    yield markup.table(units.labelled(table))
    yield markup.heading("Methods")
    yield markup.paragraph(methods_paragraph(units, findings))
    yield markup.paragraph(CITATION)
    settings = list(units.view.settings_as_text.items())
    yield markup.table(pd.DataFrame(settings, columns=["setting", "value"]), "All settings")
