"""One p-value for a whole curve, from features of every width."""

from collections.abc import Sequence
from dataclasses import replace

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
_LEAST_CLUSTER_DF = 5.0  # between runs; the clusters' null takes the variances for known


class Scan:
    """Tests features of the selected points, and joins their p-values by Simes' weighted rule.

    Along the last axis, the level of the test goes in equal parts to the mean, to windows of every
    dyadic width, to single points, and to wavelets. Along any other axis, it goes in equal parts
    to the windows of each width. Runs and subjects differ most in their mean, so where they judge,
    windows and points are taken less the mean. Among shuffled replicates, half of it is taken off.

    Simes' rule needs only the features' own variances, and holds under positive dependence.
    In one recording, several parameters share an F test for each feature. Sessions may differ in
    one level more than in another, so in a pooled fit that rule joins the parameters too.
    On a surface of one recording, the features get a quarter of the level, and the largest
    cluster the rest. The features keep it all among very few runs, unless a baseline takes off
    what a run has in common.
    """

    def __init__(
        self, selected: Sequence[Averages], basis: GridBasis, noise: Noise, is_pooled: bool
    ) -> None:
        *others, last = selected
        axes = [_windows_of_each_width(*pair) for pair in zip(others, basis.axes, strict=False)]
        axes.append(_about_the_mean(last, basis.axes[-1]))
        self._features, self._weights = [a for a, _ in axes], outer([w for _, w in axes])
        self._basis, self._noise, self._is_pooled = basis, noise, is_pooled
        self._contrasts: dict[float, Contrasts] = {}  # by the share of the mean that is taken off
        is_surface = bool(others) and basis.axes[0].wavelet != NO_WAVELET and len(others[0]) > 1
        self._clusters = (
            ClusterMass(selected, basis, noise) if is_surface and not is_pooled else None
        )
        self._has_baseline = bool(selected[0].amount.any())
        # Runs differ in level in nearly every recording, so the mean rests on them alone.
        self._may_pool = np.arange(len(self._weights)) % len(self._features[-1]) > 0

    def __call__(self, units: Coefficients) -> tuple[Array, Array]:
        """Return each unit's largest standardized feature and p-value, over its parameters."""
        whole = np.full(len(units.estimate), self._is_pooled)
        if units.between_df is not None:
            whole |= np.any(units.between_df > 0, axis=1)
        statistic, p_value = np.empty((2, len(whole)))
        for share, some in ((1.0, whole), (0.5, ~whole)):
            if some.any():
                statistic[some], p_value[some] = self._test(self._less(share), units.take(some))
        if not self._clusters:
            return statistic, p_value
        some = ~np.isnan(p_value)
        if units.between_df is not None and not self._has_baseline:
            some &= np.all((units.between_df == 0) | (units.between_df > _LEAST_CLUSTER_DF), axis=1)
        if some.any():
            by_cluster = _simes(self._clusters(units.take(some)) * units.estimate.shape[1])
            both = [p_value[some] / (1 - _CLUSTERS), by_cluster / _CLUSTERS]
            p_value[some] = _simes(np.column_stack(both))
        return statistic, p_value

    def _less(self, share: float) -> Contrasts:
        if share not in self._contrasts:
            *others, last = self._features
            features = [*others, replace(last, amount=share * last.amount)]
            self._contrasts[share] = Contrasts(features, self._basis, self._noise)
        return self._contrasts[share]

    def _test(self, contrasts: Contrasts, units: Coefficients) -> Array:
        values = contrasts.pooled(contrasts.within_runs(units), units, self._may_pool)
        z = values.estimate / np.sqrt(values.variance)
        is_sound, n_parameters = np.isfinite(z.sum(axis=(1, 2))), z.shape[1]
        if n_parameters > 1 and not self._is_pooled:
            ratio = _f_ratio(z, contrasts.uncorrelated(units.covariance.astype(float)), is_sound)
            weighted = values.p_value(ratio, n_parameters).max(axis=1) / self._weights
        else:
            ratio = z**2
            weighted = values.p_value(ratio, 1) * (n_parameters / self._weights)
        p_value = _simes(weighted.reshape(len(z), -1))
        return np.where(is_sound, [np.sqrt(ratio.max(axis=(1, 2))), p_value], np.nan)


def _f_ratio(z: Array, covariance: Array, is_sound: Array) -> Array:
    """z' C^-1 z / q, for the correlation C of each feature's q parameters."""
    covariance = np.moveaxis(covariance, -1, 1)
    covariance[~is_sound] = np.eye(z.shape[1])
    scaled = z.swapaxes(1, 2) * np.sqrt(np.einsum("ufii->ufi", covariance))
    return np.mean(scaled * np.linalg.solve(covariance, scaled[..., None])[..., 0], axis=-1)[
        :, None
    ]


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
