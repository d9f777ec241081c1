"""One p-value for a whole curve, from features of every width."""

from collections.abc import Sequence

import numpy as np
import scipy

from xfme._kernels import Array, Sparse
from xfme._kernels.inference.averages import Averages, points, windows
from xfme._kernels.inference.cluster_mass import ClusterMass
from xfme._kernels.inference.contrasts import Coefficients, Contrasts
from xfme._kernels.spectra.noise import Noise
from xfme._kernels.wavelets.basis import NO_WAVELET, Basis
from xfme._kernels.wavelets.product import GridBasis, outer

_CLUSTERS = 0.75  # their share of the level


class Scan:
    """Tests features of the selected points, and joins their p-values by Simes' weighted rule.

    Along the last axis, the level of the test goes in equal parts to the mean, to windows of every
    dyadic width less the mean, to single points less the mean, and to wavelets. Along any other
    axis, it goes in equal parts to the windows of each width.

    Simes' rule needs only the features' own variances, and holds under positive dependence.
    Several parameters share an F test for each feature if their covariance is `trusted`;
    otherwise that rule joins them too. On a surface of one recording, the features get a quarter
    of the level, and the largest cluster the rest.
    """

    def __init__(
        self, selected: Sequence[Averages], basis: GridBasis, noise: Noise, trusted: bool
    ) -> None:
        *others, last = selected
        features = [_windows_of_each_width(*pair) for pair in zip(others, basis.axes, strict=False)]
        features.append(_about_the_mean(last, basis.axes[-1]))
        self._contrasts = Contrasts([averages for averages, _ in features], basis, noise)
        self._weights, self._trusted = outer([weights for _, weights in features]), trusted
        is_surface = bool(others) and basis.axes[0].wavelet != NO_WAVELET and len(others[0]) > 1
        self._clusters = ClusterMass(selected, basis, noise) if is_surface and trusted else None
        # Runs differ in level in nearly every recording, so the mean rests on them alone.
        self._may_pool = np.arange(len(self._weights)) % len(features[-1][0]) > 0

    def __call__(self, units: Coefficients) -> tuple[Array, Array]:
        """Return each unit's largest standardized feature and p-value, over its parameters."""
        values = self._contrasts.within_runs(units)
        values = self._contrasts.pooled(values, units, self._may_pool)
        z = values.estimate / np.sqrt(values.variance)
        is_sound, n_parameters = np.isfinite(z.sum(axis=(1, 2))), z.shape[1]
        if n_parameters > 1 and self._trusted:
            ratio = self._f_ratio(z, units.covariance, is_sound)[:, None]
            weighted = values.p_value(ratio, n_parameters).max(axis=1) / self._weights
        else:
            ratio = z**2
            weighted = values.p_value(ratio, 1) * (n_parameters / self._weights)
        simes = _simes(weighted.reshape(len(z), -1))
        if self._clusters:
            by_cluster = _simes(self._clusters(units) * n_parameters)
            simes = _simes(np.column_stack([simes / (1 - _CLUSTERS), by_cluster / _CLUSTERS]))
        statistic, p_value = np.where(is_sound, [np.sqrt(ratio.max(axis=(1, 2))), simes], np.nan)
        return statistic, p_value

    def _f_ratio(self, z: Array, covariance: Array, is_sound: Array) -> Array:
        of_features = np.moveaxis(self._contrasts.uncorrelated(covariance.astype(float)), -1, 1)
        of_features[~is_sound] = np.eye(z.shape[1])
        scaled = z.swapaxes(1, 2) * np.sqrt(np.einsum("ufii->ufi", of_features))
        return np.mean(scaled * np.linalg.solve(of_features, scaled[..., None])[..., 0], axis=-1)


def _simes(weighted: Array) -> Array:
    """The least p_(i) / (i w_(i)) along the last axis, from p-values over their weights."""
    ordered = np.sort(weighted, axis=-1)
    return np.min(ordered / np.arange(1, ordered.shape[-1] + 1), axis=-1).clip(max=1)


def _windows(width: int, n: int) -> Sparse:
    """Windows that overlap by half, and reach both ends."""
    starts = np.unique(np.append(np.arange(0, n - width, max(1, width // 2)), n - width))
    return windows(starts, starts + width, n)


def _dyadic_widths(n: int) -> list[int]:
    return [2**power for power in range(1, max(n - 1, 1).bit_length())]


def _shares(parts: list[Sparse]) -> Array:
    """Equal weight for each part, shared equally among its rows."""
    sizes = np.array([part.shape[0] for part in parts])
    return np.repeat(1 / sizes / len(sizes), sizes)


def _windows_of_each_width(selected: Averages, basis: Basis) -> tuple[Averages, Array]:
    n = len(selected)
    widths = {1} if basis.wavelet == NO_WAVELET else {1, *_dyadic_widths(n), n}
    parts = [_windows(width, n) for width in sorted(widths)]
    features = selected.combined(scipy.sparse.vstack(parts, format="csr"))
    exists = features.lag_products(1)[:, 0] > 1e-12  # a baseline less itself is nothing
    keep = points(np.flatnonzero(exists), len(exists)).rows
    return features.combined(keep), _shares(parts)[exists] / _shares(parts)[exists].sum()


def _about_the_mean(selected: Averages, basis: Basis) -> tuple[Averages, Array]:
    n = len(selected)
    mean = _windows(n, n) @ selected.rows
    kinds = [[mean], [selected.rows]] if n > 1 else [[mean]]
    if widths := _dyadic_widths(n):
        kinds.append([_windows(width, n) @ selected.rows for width in widths])
    n_centered = sum(part.shape[0] for parts in kinds for part in parts)
    if n == basis.n:  # wavelets reach beyond any part of the range
        kinds.append([basis.matrix[basis.scale == scale] for scale in range(basis.scale[-1] + 1)])
    rows = scipy.sparse.vstack([part for parts in kinds for part in parts])
    number = np.arange(rows.shape[0])
    features = Averages.of(rows).less(mean.toarray()[0], (number > 0) & (number < n_centered))
    return features, np.concatenate([_shares(parts) for parts in kinds]) / len(kinds)
