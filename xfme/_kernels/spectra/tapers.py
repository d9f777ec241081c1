"""Single tapers and families of orthogonal tapers."""

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import scipy

from xfme._errors import XfmeError, check_count
from xfme._kernels import Array

Taper: TypeAlias = str | tuple[Any, ...]

MOST_TAPERS = 64
_FAMILIES = ("dpss", "sine")
_DEFAULT_FAMILY_SIZE = 3


def count_tapers(taper: Taper, n_tapers: int | None, n_samples: int) -> int:
    """Check a request for tapers, and say how many it gives."""
    parts = taper if isinstance(taper, tuple) else (taper,)
    if not parts or not isinstance(parts[0], str) or not all(map(np.isscalar, parts)):
        raise _unknown(taper)
    is_family = parts[0] in _FAMILIES
    if n_tapers is None:
        n_tapers = _DEFAULT_FAMILY_SIZE if is_family else 1
    n_tapers = check_count("n_tapers", n_tapers)
    if n_tapers > 1 and not is_family:
        raise XfmeError(f"n_tapers={n_tapers} needs taper='dpss' or 'sine', not {taper!r}.")
    most = max(1, min(MOST_TAPERS, n_samples // 4))
    if n_tapers > most:
        raise XfmeError(f"n_tapers={n_tapers} is too many for {n_samples} samples; at most {most}.")
    get_tapers(taper, n_tapers, n_samples)
    return n_tapers


@lru_cache(maxsize=16)
def get_tapers(taper: Taper, n_tapers: int, n_samples: int) -> Array:
    """Return tapers of unit energy as rows."""
    name, *parameters = taper if isinstance(taper, tuple) else (taper,)
    try:
        if name == "dpss":
            (half_bandwidth,) = parameters or [(n_tapers + 1) / 2]
            tapers = scipy.signal.windows.dpss(n_samples, half_bandwidth, n_tapers)
        elif name == "sine" and not parameters:
            orders, steps = np.arange(1, n_tapers + 1), np.arange(1, n_samples + 1)
            tapers = np.sin(np.pi * np.outer(orders, steps) / (n_samples + 1))
        elif taper == "hann":  # the default is spared the second that scipy.signal takes to load
            tapers = np.sin(np.pi * np.arange(n_samples)[None] / n_samples) ** 2
        else:
            tapers = scipy.signal.get_window(taper, n_samples)[None]
    except (ValueError, TypeError) as error:
        raise _unknown(taper) from error
    return tapers / np.linalg.norm(tapers, axis=1, keepdims=True)


def _unknown(taper: object) -> XfmeError:
    return XfmeError(
        f"taper={taper!r} is unknown; use 'hann', 'boxcar', 'hamming', ('tukey', 0.25) or another "
        "window of scipy.signal.get_window, or the multitapers 'dpss' and 'sine'."
    )
