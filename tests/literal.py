"""Slow, literal versions of the estimators, with dense matrices and loops."""

import warnings

import numpy as np
import pywt
from scipy import special, stats

from xfme._quantities.kernels.noise import periodogram_noise


def dense_gls(y, design, covariance):
    """The estimate, its covariance, V^-1 times the residual, and the restricted deviance."""
    inverse = np.linalg.inv(covariance)
    information = design.T @ inverse @ design
    estimate = np.linalg.solve(information, design.T @ inverse @ y)
    residual = y - design @ estimate
    deviance = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return (
        estimate,
        np.linalg.inv(information),
        inverse @ residual,
        deviance + residual @ inverse @ residual,
    )


def shares_matrix(position, group, serial_share, decay, group_share):
    matrix = serial_share * decay ** np.abs(np.subtract.outer(position, position))
    matrix = matrix + group_share * np.equal.outer(group, group)
    np.fill_diagonal(matrix, 1)
    return matrix


def higham(matrix):
    """The nearest correlation matrix by alternating projections with Dykstra's correction."""
    current, correction = matrix.copy(), np.zeros_like(matrix)
    for _ in range(100_000):
        values, vectors = np.linalg.eigh(current - correction)
        positive = vectors * np.maximum(values, 0) @ vectors.T
        correction, current = positive - (current - correction), positive.copy()
        np.fill_diagonal(current, 1)
        if np.abs(current - positive).max() < 1e-10:
            return current
    raise AssertionError("no convergence")


def paper_matrix(n):
    """Rows are the periodized db6 functions, from coarse to fine."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyWavelets warns at full depth
        return np.hstack(pywt.wavedec(np.eye(n), "db6", "periodization", int(np.log2(n)))).T


def fdr_set(z, q):
    return stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) <= q


def paper_coefficients(series):
    """Equations 1 and 4, on the paper's own scale."""
    n = series.shape[1] // 2
    logs = np.log(np.abs(np.fft.fft(series)[:, :n]) ** 2 / (2 * n)) + np.euler_gamma
    return logs @ paper_matrix(n).T / np.sqrt(n)


def paper_fit(series, q=0.001, delta=0.01, rounds=5, sparsity=None, max_scale=None, known=None):
    """Section 3. Returns the mean curve, the variances, the correlation and the predictions."""
    y = paper_coefficients(series)
    size, n = y.shape
    noise, one = np.pi**2 / 6 / n, np.ones(size)
    z = y.mean(axis=0) / np.sqrt(noise / size)
    keep = fdr_set(z, q) if sparsity is None else np.abs(z) >= np.sqrt(2 * np.log(n / sparsity))
    if max_scale is not None:
        keep &= np.arange(n) < 2 ** (max_scale + 1)
    h = y.mean(axis=0) * keep
    for _ in range(rounds):
        squares = np.mean((y - h) ** 2, axis=0)
        statistic = np.log(squares) - np.log(2 * noise / size) - special.digamma(size / 2)
        chosen = np.abs(statistic) >= np.sqrt(special.polygamma(1, size / 2) * 2 * np.log(n))
        variance = np.maximum(squares - noise, 0) * chosen
        raw = np.eye(size)
        for i, j in np.ndindex(size, size):
            if i != j and chosen.any():
                raw[i, j] = np.mean(((y[i] - h) * (y[j] - h) / np.maximum(variance, delta))[chosen])
        matrix = higham(raw) if known is None else known
        if known is None:
            variance *= np.linalg.norm(raw) / np.linalg.norm(matrix)
        inverses = [np.linalg.inv(v * matrix + noise * np.eye(size)) for v in variance]
        h = keep * [one @ inverses[k] @ y[:, k] / inverses[k].sum() for k in range(n)]
    effects = [variance[k] * matrix @ inverses[k] @ (y[:, k] - h[k]) for k in range(n)]
    back = np.sqrt(n) * paper_matrix(n)
    return h @ back, variance, matrix, (h + np.transpose(effects)) @ back


def log_integral(parts, frequency, n_tapers, share):
    """The log of a sum of powers, less its bias, for trials of 64 samples at 64 Hz.

    `share` is the noise variance of their logs over that of one trial.
    """
    by_lag = np.pad(periodogram_noise("dpss", n_tapers, 64).autocovariance, (0, 64))
    lags = np.abs(np.subtract.outer(frequency, frequency)).round().astype(int)
    common = parts @ by_lag[lags] @ parts / parts.sum() ** 2 / by_lag[0]
    orders = np.arange(1, 4)
    raised = special.polygamma(orders, n_tapers) * min(share, 1) ** orders / [2, 6, 24]
    return np.log(parts.sum()) - raised.sum() * (1 - common)
