"""Results as a table, for the terminal or for a spreadsheet."""

import itertools
import re
from collections import Counter
from pathlib import Path

import pandas as pd
import xarray as xr

from xfme._errors import XfmeError, counted
from xfme._inference.remarks import split_remarks
from xfme._questions.clusters import POSITIONS
from xfme._questions.summary import shared_remarks, summary
from xfme._questions.table import ALPHA
from xfme._sources.location import Location

ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr": "the false discovery rate",
    "resample": "resampling",
}
_LAST = ("method", "remark")
_MOST_REMARKS = 5
# Spreadsheets take for text what begins with a letter, unless it is a truth value or a date.
_PLAIN = re.compile(
    r"(?!(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s./-]*\d)"
    r"[^\W\d]|$",
    re.IGNORECASE,
)


def unit_table(result: xr.Dataset) -> pd.DataFrame:
    """One row for each unit: its labels, then the result's variables."""
    dims = list(result["p_value"].dims)
    result = result.drop_vars(POSITIONS, errors="ignore").compute()
    if not dims:
        return result.expand_dims("row").to_dataframe().reset_index(drop=True)
    labels = [*dims, *(name for name in result.coords if name not in (*dims, *_LAST))]
    return result.to_dataframe(dims).reset_index()[[*labels, *result.data_vars, *_LAST]]


def show_test(result: xr.Dataset, output: Path | None) -> list[str]:
    """The lines to print: the table, unless it goes to a CSV file, and what it comes to."""
    if output is not None:
        _check_output(output)
    table = unit_table(result)
    tested = table["p_value"].count()
    found = (table["p_value"] < ALPHA).sum()
    term = result.attrs["term"]
    name = "change from baseline" if term == "population" else term
    if "against" in result.attrs:
        name = f"difference from {result.attrs['against']:g}"
    verdict = f"{name}: p < {ALPHA} in {found} of {tested} units"
    if "adjust" in result.attrs:
        verdict += f", adjusted by {ADJUSTMENTS[result.attrs['adjust']]}"
    elif tested > 1:
        verdict += ", not adjusted for their number (see --adjust)"
    if output is None:
        marked, notes = _with_footnotes(table[[*result["p_value"].dims, *result.data_vars, *_LAST]])
        return [marked.to_string(index=False, float_format="{:.3g}".format), f"{verdict}.", *notes]
    _write(table, output)
    return [f"{verdict}.", *_counted_remarks(table), f"Wrote {output}"]


def show_table(table: pd.DataFrame, output: Path | None) -> str:
    """What to print: the table, unless it goes to a CSV file."""
    if output is None:
        marked, notes = _with_footnotes(table)
        text = marked.to_string(index=False, float_format="{:.3g}".format, na_rep="")
        return "\n".join([text, *notes])
    _check_output(output)
    _write(table, output)
    return "\n".join([*_counted_remarks(table), f"Wrote {output}"])


def _with_footnotes(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Replace the remarks by numbers, so that rows stay short, and word each once beneath."""
    each = [split_remarks(text) for text in table.get("remark", [])]
    numbers = {text: n for n, text in enumerate(dict.fromkeys(itertools.chain(*each)), 1)}
    if not numbers:
        return table.drop(columns="remark", errors="ignore"), []
    marks = [",".join(str(numbers[text]) for text in own) for own in each]
    return table.assign(remark=marks), [f"Remark {n}: {text}." for text, n in numbers.items()]


def _counted_remarks(table: pd.DataFrame) -> list[str]:
    """Word the commonest remarks on a table that goes to a file, which holds them all."""
    counts = Counter(itertools.chain(*map(split_remarks, table.get("remark", []))))
    lines = [
        f"Remark on {count} of {counted(len(table), 'row')}: {text}."
        for text, count in counts.most_common(_MOST_REMARKS)
    ]
    rest = len(counts) - len(lines)
    return lines + [f"The column 'remark' has {counted(rest, 'other remark')}."] * (rest > 0)


def _write(table: pd.DataFrame, output: Path) -> None:
    text = table.map(_as_text).rename(columns=_as_text).to_csv(index=False)
    # Without the mark of UTF-8, Excel reads a file in the system's own encoding.
    content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    Location.of(output.absolute(), None).write(content)


def nothing_could_be(done: str, fit: xr.Dataset) -> XfmeError:
    """Make the error for a result that is NaN throughout, with the reasons that all units share."""
    reasons = "; ".join(shared_remarks(summary(fit)["checks"])) or "`xfme report` shows why"
    return XfmeError(f"Nothing could be {done}: {reasons}.")


def _as_text(cell: object) -> object:
    """Prefix an apostrophe where a spreadsheet would read a label as a formula, number or date."""
    if not isinstance(cell, str):
        return cell
    # Some spreadsheets begin a new cell at a semicolon or a line break, quoted or not.
    text = re.sub(r"([;\r\n\t])(?=[\s\"]*[-=+@])", r"\1'", cell.replace("\r", "\n"))
    return text if _PLAIN.match(text) else f"'{text}"


def _check_output(path: Path) -> None:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise XfmeError(f"The table is written as CSV; name it {path.with_suffix('.csv')}.")
    if path.is_file():
        with path.open("rb") as file:
            header = file.readline(2**16)
        if not header or re.search(b"statistic,p_value|estimate,(lower|units)", header):
            return
    if path.exists():
        raise XfmeError(f"{path} exists and is no table of xfme's; choose another --output.")
