"""Make the sessions' estimates comparable, before they are pooled."""

import numpy as np

from xfme._kernels import Array

_TOLERANCE = 1e-6


def is_estimable(weights: Array, projection: Array) -> Array:
    """Whether each session can estimate the contrast c that `weights` holds.

    A session that lacks a level, or has confounded terms, estimates A θ in place of θ, where A
    (..., parameter, parameter) is its `projection`. c'A must equal c' at each parameter that it has
    dropped. For a mean curve, whose weight on parameter 0 is not zero, only the parameters that c
    sets must agree.
    """
    missed = np.abs(weights @ projection - weights) > _TOLERANCE * np.abs(weights).max()
    is_dropped = np.abs(np.einsum("...ii->...i", projection)) < _TOLERANCE
    return np.asarray(~np.any(missed & is_dropped & ((weights != 0) | (weights[0] == 0)), axis=-1))


def at_common_row(estimate: Array, projection: Array, term_mean: Array) -> tuple[Array, Array]:
    """Adjust all sessions' mean curves to one mix of conditions, the average over sessions.

    Otherwise, patients who only have more trials of one kind would seem to differ. What a session
    cannot estimate is filled in from the others' mean effect, which serves this move alone. The
    arrays have the sessions first, and the first two are returned for the new parameters.
    """
    used, one = np.isfinite(estimate[:, 0, 0]), np.eye(estimate.shape[1])
    step = _step_to_common_row(term_mean)
    move, projection, estimate = one + step, np.nan_to_num(projection), np.nan_to_num(estimate)
    if used.any() and np.einsum("sii->si", projection[used]).min() < _TOLERANCE:
        mean = np.linalg.lstsq(projection[used, 1:, 1:].sum(0), estimate[used, 1:].sum(0), 1e-9)[0]
        estimate[:, 1:] += (one - projection)[:, 1:, 1:] @ mean
    return np.where(used[:, None, None], move @ estimate, np.nan), move @ projection @ (one - step)


def covariance_at_common_row(covariance: Array, term_mean: Array) -> Array:
    """Give each session's mean curve the variance that it has after `at_common_row`."""
    row = np.eye(term_mean.shape[1])[0] + _step_to_common_row(term_mean)[:, 0]
    moved = covariance.copy()
    moved[:, 0, 0] = np.einsum("si,sijk,sj->sk", row, np.nan_to_num(covariance), row)
    return moved


def _step_to_common_row(term_mean: Array) -> Array:
    """Return the matrices that give each session's change of parameters; only the first changes."""
    step = np.zeros((*term_mean.shape, term_mean.shape[1]))
    step[:, 0] = np.nan_to_num(np.ma.masked_invalid(term_mean).mean(axis=0).filled(0) - term_mean)
    return step
