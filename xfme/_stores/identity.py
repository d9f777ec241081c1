"""Whether a stored fit is the one that a run would write."""

import json
from collections.abc import Mapping
from typing import Any

from xfme._errors import XfmeError, listed
from xfme._labelled.fitting.job import Job
from xfme._labelled.fitting.schema import FORMAT_VERSION, check_format
from xfme._labelled.inputs.labels import read_labels
from xfme._sources.location import Location
from xfme._sources.witness import digest

REPLACE = "choose another target, or replace it with overwrite=True (--overwrite)"

# The settings that format 1 may lack, with the value that this stands for.
_IMPLIED = dict.fromkeys(["rank", "formula", "groups", "sparsity", "max_scale", "epoch", "window"])
_IMPLIED |= {"outliers": "flag"}


def identify(job: Job, source: Mapping[str, object]) -> dict[str, Any]:
    """All that decides the result. The memory budget does not."""
    known = job.estimator.known_correlation
    axis, positions, labels = [], [], {}
    for name, coord in sorted(job.frame.coords.items(), key=str):
        if {job.frame.curve, "coefficient"} & set(coord.dims):
            axis.append(read_labels(coord).tolist())
        elif name in ("channel_x", "channel_y", "channel_z"):  # format 1 has none
            positions.append(read_labels(coord).tolist())
        elif name not in ("basis_id", "run_contrast"):  # they follow from the rest
            labels[name] = read_labels(coord).tolist()
    return job.frame.attrs | {
        **source,
        "variable": job.name,
        "predict": job.estimator.predict,
        "labels": digest((job.x.dims, job.x.shape[:-1], labels)),
        "positions": digest(positions),
        "frequency range": digest(axis),
        "known correlation": digest(None if known is None else known.tobytes()),
    }


def is_same_run(
    attrs: Mapping[str, Any], identity: dict[str, Any], place: Location, overwrite: bool
) -> bool:
    """Whether the fit that is there can be kept. If not, it may be replaced, or this raises."""
    if "xfme_version" not in attrs or "format_version" not in attrs:
        raise XfmeError(f"{place} holds something other than an xfme fit; choose another target.")
    run = json.loads(attrs.get("run", "{}"))
    if overwrite or (run and "identity" not in run):  # the latter was being discarded
        return False
    check_format(attrs, str(place))
    if not run:
        raise XfmeError(f"The fit at {place} was saved some other way; {REPLACE}.")
    if is_older(attrs) and not attrs["complete"]:
        raise XfmeError(f"The fit at {place} is unfinished. {advice(attrs)}")
    if changed := _changes(run["identity"], identity, attrs):
        older = f"has format {attrs['format_version']}, and " * is_older(attrs)
        raise XfmeError(
            f"The fit at {place} {older}differs from this run in {listed(changed)}; {REPLACE}."
        )
    return True


def _changes(theirs: dict[str, Any], ours: dict[str, Any], attrs: Mapping[str, Any]) -> list[str]:
    """A complete fit is kept whichever release wrote it."""
    names, ignored = ours | theirs, ["xfme_version"] * bool(attrs["complete"])
    if is_older(attrs):
        names = theirs = _IMPLIED | theirs
        ours, ignored = _IMPLIED | ours, [*ignored, "format_version", "noise"]
    return [name for name in names if name not in ignored and theirs.get(name) != ours.get(name)]


def is_older(attrs: Mapping[str, Any]) -> bool:
    return int(attrs["format_version"]) < FORMAT_VERSION


def advice(attrs: Mapping[str, Any]) -> str:
    """How to get a whole fit, where a stored one lacks blocks."""
    if not is_older(attrs):
        return "Run the same fit again to finish it."
    return (
        f"It has format {attrs['format_version']}, which cannot be mixed with this release's "
        f"results; finish it with xfme {attrs['xfme_version']}, {REPLACE}."
    )
