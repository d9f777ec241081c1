"""One p-value for a whole curve, from features of every width."""

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.inference.contrasts import Coefficients, Contrasts, windows
from xfme._kernels.spectra.noise import Noise
from xfme._kernels.wavelets.basis import Basis

# The level of the test is spent in equal parts on four kinds of feature.
_MEAN, _WINDOWS, _BINS, _WAVELETS = 0.25, 0.25, 0.25, 0.25


class Scan:
    """Tests the mean over `bins`, windows of every dyadic width, single bins and wavelets.

    The features' p-values are joined by Simes' weighted rule. It needs only their own
    variances, and holds under positive dependence. Several parameters share an F test for each
    feature, if their covariance is `trusted`; otherwise that rule joins them too.
    """

    def __init__(self, bins: Array, basis: Basis, noise: Noise, trusted: bool) -> None:
        n, self._trusted = len(bins), trusted
        widths = 2 ** np.arange(1, max(n - 1, 1).bit_length())
        families = [(n, _MEAN), (1, _BINS)] + [(int(w), _WINDOWS / len(widths)) for w in widths]
        rows, weights = [], []
        pick = windows(bins, bins + 1, basis.n)
        for width, weight in families:
            starts = np.unique(np.append(np.arange(0, n - width, max(1, width // 2)), n - width))
            rows.append(windows(starts, starts + width, n) @ pick)
            weights.append(np.full(len(starts), weight / len(starts)))
        if n == basis.n:  # wavelets reach beyond any part of the range
            sizes = np.bincount(basis.scale + 1)
            rows.append(basis.matrix[1:])
            weights.append(_WAVELETS / (len(sizes) - 1) / sizes[basis.scale[1:] + 1])
        self._contrasts = Contrasts.of(scipy.sparse.vstack(rows, format="csr"), basis, noise)
        self._weights = np.concatenate(weights) / np.concatenate(weights).sum()

    def __call__(self, unit: Coefficients) -> tuple[float, float]:
        """Return the largest standardized feature and the p-value, jointly for the parameters."""
        if not (np.isfinite(unit.estimate).all() and np.isfinite(unit.covariance).all()):
            return np.nan, np.nan
        values = self._contrasts.evaluate(unit)
        z = values.estimate / values.error
        if len(z) > 1 and self._trusted:
            ratio = self._f_ratio(z, unit.covariance)
            weighted = values.p_value(ratio, len(z)).max(axis=0) / self._weights
        else:
            ratio = z**2
            weighted = values.p_value(ratio, 1) * len(z) / self._weights
        simes = np.min(np.sort(weighted, axis=None) / np.arange(1, weighted.size + 1))
        return float(np.sqrt(ratio.max())), float(min(simes, 1))

    def _f_ratio(self, z: Array, covariance: Array) -> Array:
        n_parameters = len(z)
        of_features = self._contrasts.squared @ covariance.reshape(n_parameters**2, -1).T
        of_features = of_features.reshape(-1, n_parameters, n_parameters)
        scaled = z.T * np.sqrt(np.einsum("fii->fi", of_features))
        return np.mean(scaled * np.linalg.solve(of_features, scaled[..., None])[..., 0], axis=1)
