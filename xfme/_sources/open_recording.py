"""The public function on recordings in files. It imports Dask and Zarr only when called."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from xfme._errors import public
from xfme._inputs.chunks import DEFAULT_MEMORY
from xfme._inputs.clock import Duration
from xfme._inputs.tables import Table
from xfme._model.options import Options
from xfme._recordings.montage import Montage

if TYPE_CHECKING:
    from xfme._sources.opening import Source

Names: TypeAlias = str | int | Sequence[str | int] | None


@public
def open_recording(
    source: "Source",
    *,
    segment: Duration | None = None,
    epoch: tuple[float, float] | None = None,
    events: Names = None,
    task: Names = None,
    subject: Names = None,
    datatype: Names = None,
    channels: Names = None,
    reference: Names = None,
    table: Table | None = None,
    variable: str | None = None,
    replicate: str | None = None,
    time: str | None = None,
    curve: str | tuple[str, str] | None = None,
    fs: float | None = None,
    memory: int | str = DEFAULT_MEMORY,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open whatever `xfme fit` reads, without reading its samples.

    No segment or epoch spans a break in the recording. Spans that are marked as bad are NaN.

    Parameters
    ----------
    source
        A path or fsspec URL of Zarr, netCDF, NWB, a file that MNE reads or a BIDS folder; or an
        xarray object, or MNE's Raw or Epochs. A pattern, a list of paths, the groups of a store
        and the recordings of a BIDS folder become a `session` dimension. In a pattern, `{name}`
        matches as `*` does, and becomes a coordinate of the sessions.
    segment
        Cut a continuous recording into consecutive replicates of so many seconds, or of a span
        such as `"30D"`.
    epoch
        Cut it around its events instead, from `start` seconds up to, but without, `stop`.
        An NWB file's trials are its events, and are taken as they are if neither is given.
    events
        The names or trigger codes of the events to take; all unless given. `"cue"` takes
        `"cue/left"` too. Each epoch has its event as `condition`. With `segment`, the segments lie
        within those events' durations.
    task, subject, datatype
        The recordings to take from a BIDS folder; all unless given. A datatype is `"eeg"`, `"ieeg"`
        or `"meg"`.
    channels
        The labels or the types of the channels to take, in the recording's order; all unless given.
    reference
        `"average"`, of the good electrodes of each type, or the labels of channels whose mean is
        taken from every electrode. It is formed before `channels` are chosen.
    table
        A CSV, TSV or XLSX file or a DataFrame, whose columns become coordinates of the sessions. It
        is joined on those that are coordinates already; `7`, `007` and `sub-07` match.
    variable
        The recording, among a store's variables or an NWB file's ElectricalSeries.
    replicate, time, curve, fs, memory
        As for `fit`. They decide the chunks, and how sessions are joined.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.DataArray
        Backed by Dask; (session, channel, replicate, time) for several recordings that are cut.
        BIDS gives `subject`, `task`, `run` and the columns of `participants.tsv` as coordinates.

    See Also
    --------
    fit_store : Fit the same sources straight into a store.
    from_mne : Convert one of MNE's objects without cutting it.

    Examples
    --------
    >>> import mne
    >>> values = np.random.default_rng(0).normal(size=(2, 6000))
    >>> raw = mne.io.RawArray(values, mne.create_info(["Cz", "Oz"], 100.0, "eeg"), verbose=False)
    >>> marks = mne.Annotations(np.arange(1, 57, 4), 0, ["left", "right"] * 7)
    >>> _ = raw.set_annotations(marks).save("cues_raw.fif", verbose=False)
    >>> x = xfme.open_recording("cues_raw.fif", epoch=(-0.5, 1.5))
    >>> x.shape, x.condition.values[:2].tolist()
    ((2, 14, 200), ['left', 'right'])
    """
    from xfme._errors import reaching_servers
    from xfme._sources.assembly import Cut
    from xfme._sources.opening import SourceLoader

    given = {"variable": variable, "replicate": replicate, "time": time, "curve": curve}
    options = Options.given_to("open_recording", given | {"fs": fs, "memory": memory})
    cut = Cut(segment, epoch, names(events))
    montage = Montage(names(channels), names(reference))
    opener = SourceLoader(
        cut, montage, table, subset(task, subject, datatype), options, storage_options
    )
    with reaching_servers(), opener.files:
        x = opener.open(source).copy(deep=False)
        x.set_close(opener.files.pop_all().close)
    return x


def names(given: Names) -> tuple[str, ...]:
    """None, one name or several, as text."""
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    return () if given is None else tuple(map(str, given if is_several else [given]))  # type: ignore[arg-type]


def subset(task: Names, subject: Names, datatype: Names) -> dict[str, list[str]]:
    """BIDS labels hold no comma, so one parts them."""
    chosen = {"task": task, "subject": subject, "datatype": datatype}
    return {
        key: [p for name in names(given) for p in name.split(",")] for key, given in chosen.items()
    }
