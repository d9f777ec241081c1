"""The private names of MNE and mne-bids: how a Raw maps to its files, and what Epochs keep."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xfme._errors import import_extra


class FilePart(NamedTuple):
    """The samples that one file gives to a Raw, which may be cropped or joined from several."""

    number: int
    path: Path | None
    first: int  # the first sample that is used, as the file counts
    stop: int  # the first one after those
    offset: int  # where they begin in the Raw
    signals: NDArray[Any]  # for each channel of the Raw, its place among those read from the file


class EdfHeader(NamedTuple):
    """What MNE has read from the header of an EDF, BDF or GDF file."""

    kind: str  # "edf", "bdf" or "gdf"
    n_bytes: int
    n_records: int
    record_seconds: float
    sample_bytes: int
    per_record: NDArray[Any]  # samples, for each signal of the file
    most_per_record: int  # among the signals that were read
    read: NDArray[Any]  # the signals that were read
    gains: NDArray[Any]  # for each of those, the factor from its unit to volts; 1 if there is none
    annotation_signals: NDArray[Any]


def file_parts(raw: Any) -> list[FilePart]:
    """List the parts of a Raw, in order."""
    offsets = np.cumsum([0, *raw._raw_lengths])
    spans = zip(raw.filenames, raw._first_samps, raw._last_samps, raw._read_picks, strict=False)
    return [
        FilePart(number, path, int(first), int(last) + 1, int(offsets[number]), signals)
        for number, (path, first, last, signals) in enumerate(spans)
    ]


def edf_header(raw: Any, part: FilePart) -> EdfHeader | None:
    """Return the header of a part's file, or None if that has another format."""
    extras = raw._raw_extras[part.number]
    if not (isinstance(extras, dict) and {"n_samps", "max_samp", "sel"} <= set(extras)):
        return None
    seconds, divisor = extras["record_length"]
    return EdfHeader(
        kind=extras["subtype"],
        n_bytes=extras["data_offset"],
        n_records=extras["n_records"],
        record_seconds=float(seconds / divisor),
        sample_bytes=extras["dtype_byte"],
        per_record=extras["n_samps"],
        most_per_record=extras["max_samp"],
        read=extras["sel"],
        gains=extras["units"],
        annotation_signals=extras["tal_idx"],
    )


def read_uncropped(raw: Any, part: FilePart, channel: int) -> NDArray[Any]:
    """Read one channel of an EDF, BDF or GDF file whole, even if the Raw is cropped."""
    values = np.empty((1, raw._raw_extras[part.number]["nsamples"]))
    signal = part.signals[[channel]]
    gain = raw._cals[[channel], None]
    raw._read_segment_file(values, signal, part.number, 0, values.shape[1], gain, None)
    return np.asarray(values[0])


def projects_on_reading(raw: Any) -> bool:
    """Whether an unloaded Raw applies projectors to what it reads."""
    return raw._projector is not None


def reading_state(raw: Any) -> tuple[object, ...]:
    """Return what determines a Raw's values beside its files, or the loaded values."""
    if raw.preload:
        return (raw._data,)
    gains = [extras.get("units") for extras in raw._raw_extras if isinstance(extras, dict)]
    spans = raw._first_samps, raw._last_samps, raw._read_picks
    return *spans, raw._cals, raw._projector, raw._comp, gains


def brainvision_header(raw: Any) -> Path | None:
    """Return the path of the .vhdr file. The public `filenames` has that of the samples."""
    path = (getattr(raw, "_init_kwargs", None) or {}).get("vhdr_fname")
    return None if path is None else Path(path)


def has_embedded_samples(raw: Any) -> bool:
    """Whether the samples are in an EEGLAB .set file, which MNE loads whole at the first read."""
    return any(isinstance(extras, dict) and extras.get("is_embedded") for extras in raw._raw_extras)


def forget_embedded_samples(raw: Any) -> None:
    """Free those samples. MNE would keep them, and so every file of a study, in memory."""
    for extras in raw._raw_extras:
        extras.pop("cached_data", None)


def next_fif_part(path: Path) -> str | None:
    """Return the name of the file that continues a split FIF file, which may not exist."""
    from mne._fiff.open import _get_next_fname, fiff_open

    file, tree, _ = fiff_open(path, verbose="error")
    with file:
        following = _get_next_fname(file, path, tree)
    return None if following is None else os.path.basename(following)


def source_raw(epochs: Any) -> Any:
    """Return the Raw that Epochs are cut from, or None."""
    raw = getattr(epochs, "_raw", None)
    return raw if hasattr(raw, "n_times") else None


def load_source_raw(epochs: Any) -> Any:
    """Have unloaded Epochs read from a loaded copy of their Raw, and return that."""
    epochs._raw = epochs._raw.copy().load_data(verbose="error")
    return epochs._raw


def event_rate(epochs: Any) -> float:
    """Return the rate at which `events` counts samples, which resampling does not change."""
    return float(np.ravel(epochs._raw_sfreq)[0])


def recording_suffixes() -> Mapping[str, Sequence[str]]:
    """Return, for each datatype, the suffixes of the files that are opened."""
    return dict(import_extra("mne_bids.config", extra="bids").ALLOWED_DATATYPE_EXTENSIONS)


def place_electrodes(raw: Any, electrodes: str, coordinate_system: str, datatype: str) -> None:
    """Give a Raw the positions of electrodes.tsv. The public reader needs a whole data set."""
    dig = import_extra("mne_bids.dig", extra="bids")
    dig._read_dig_bids(electrodes, coordinate_system, datatype, raw)
