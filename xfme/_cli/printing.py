"""Results as a table, for the terminal or for a spreadsheet."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from xfme._errors import XfmeError
from xfme._questions.clusters import POSITIONS
from xfme._questions.remarks import split_remarks
from xfme._questions.summary import summary
from xfme._questions.table import ALPHA
from xfme._sources.location import Location

ADJUSTMENTS = {
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
    "fdr": "the false discovery rate",
    "resample": "resampling",
}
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
    labels = [*dims, *(name for name in result.coords if name not in (*dims, "method"))]
    return result.to_dataframe(dims).reset_index()[[*labels, *result.data_vars, "method"]]


def show_test(result: xr.Dataset, output: Path | None) -> list[str]:
    """The lines to print: the table, unless it goes to a CSV file, and what it comes to."""
    if output is not None:
        _check_output(output)
    table = unit_table(result)
    tested = table["p_value"].count()
    found = (table["p_value"] < ALPHA).sum()
    term = result.attrs["term"]
    name = "change from baseline" if term == "population" else term
    verdict = f"{name}: p < {ALPHA} in {found} of {tested} units"
    if "adjust" in result.attrs:
        verdict += f", adjusted by {ADJUSTMENTS[result.attrs['adjust']]}"
    elif tested > 1:
        verdict += ", not adjusted for their number (see --adjust)"
    if output is None:
        shown = [*result["p_value"].dims, *result.data_vars, "method"]
        return [table[shown].to_string(index=False, float_format="{:.3g}".format), f"{verdict}."]
    _write(table, output)
    return [f"{verdict}.", f"Wrote {output}"]


def show_table(table: pd.DataFrame, output: Path | None) -> str:
    """What to print: the table, unless it goes to a CSV file."""
    if output is None:
        return table.to_string(index=False, float_format="{:.3g}".format, na_rep="")
    _check_output(output)
    _write(table, output)
    return f"Wrote {output}"


def _write(table: pd.DataFrame, output: Path) -> None:
    text = table.map(_as_text).rename(columns=_as_text).to_csv(index=False)
    # Without the mark of UTF-8, Excel reads a file in the system's own encoding.
    content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
    Location.of(output.absolute(), None).write(content)


def shared_remarks(fit: xr.Dataset) -> list[str]:
    """The remarks that every unit has, such as those on the design."""
    first, *others = map(split_remarks, summary(fit)["checks"])
    return [remark for remark in first if all(remark in remarks for remarks in others)]


def nothing_could_be(done: str, fit: xr.Dataset) -> XfmeError:
    """Make the error for a result that is NaN throughout, with the reasons that all units share."""
    reasons = "; ".join(shared_remarks(fit)) or "`xfme report` shows why"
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
