"""Estimate serial and within-group correlation, and choose whether there is any."""

from dataclasses import replace

import numpy as np
import scipy

from xfme._kernels import Array
from xfme._kernels.reml import Columns, Family, Reml, fixed, gls, maximize
from xfme._kernels.structures import Shares

# Twice the log-likelihood that serial correlation must gain. Independent replicates exceed it
# about one time in fifty; a harsher penalty would leave short drifting series with narrow bands.
_PENALTY = 6.0
_LEAST_SCORE = 1.5  # below this many standard errors the penalty is out of reach
_LEAST_DF = 4  # with fewer, a share and a decay cannot be told apart
_MOST_SHARE = 0.999
_SHORTEST_MEMORY = 0.05  # memory is -log(1 - decay)
_LONGEST_GAP = 64  # for starting values only


def fit_shares(base: Shares, columns: Columns, random: Array, serial: bool | None) -> Reml[Shares]:
    """Add group and serial shares to the independent `base`; `serial=None` lets the data choose."""
    family = fixed(base)
    if base.groups:
        family = Family(
            lambda theta: replace(base, group_share=float(theta[0])),
            start=np.array([0.5]),
            lower=np.zeros(1),
            upper=np.array([_MOST_SHARE]),
        )
    plain = maximize(family, columns, random)
    if serial is False or columns.x.shape[1] - len(columns.x) < _LEAST_DF or not plain.random.any():
        return plain
    score, share, memory = _screen(plain, columns)
    if serial is None and score < _LEAST_SCORE:
        return plain
    drifting = maximize(_serial_family(plain.structure, share, memory), columns, plain.random)
    return drifting if plain.deviance - drifting.deviance > (0 if serial else _PENALTY) else plain


def _longest_memory(position: Array) -> float:
    """Correlation that outlasts the experiment cannot be told from the mean."""
    return float(np.log(position[-1] - position[0] + 1))


def _serial_family(plain: Shares, share: float, memory: float) -> Family[Shares]:
    def build(theta: Array) -> Shares:
        grouped = float(theta[2]) if plain.groups else 0.0
        return replace(
            plain,
            serial_share=float(theta[0]) * (1 - grouped),
            decay=float(-np.expm1(-theta[1])),
            group_share=grouped,
        )

    used = slice(3 if plain.groups else 2)
    return Family(
        build,
        start=np.array([share, memory, plain.group_share])[used],
        lower=np.array([0, _SHORTEST_MEMORY, 0])[used],
        upper=np.array([_MOST_SHARE, _longest_memory(plain.position), _MOST_SHARE])[used],
    )


def _screen(plain: Reml[Shares], columns: Columns) -> tuple[float, float, float]:
    """Match decays to the residuals' pooled autocorrelation: the best score, share and memory."""
    solve = plain.structure.solver(columns.y, columns.x)
    residual = gls(solve, columns, plain.random).solved_residual
    weight = plain.random / (plain.random + columns.noise)
    position = plain.structure.position
    slot = np.append(0, np.minimum(np.diff(position), _LONGEST_GAP).cumsum())
    series = np.zeros((len(residual) + 1, slot[-1] + 1))
    series[0, slot] = 1
    series[1:, slot] = residual / np.sqrt(np.mean(residual**2, axis=1, keepdims=True) + 1e-300)
    size = scipy.fft.next_fast_len(2 * series.shape[1], real=True)
    power = np.abs(scipy.fft.rfft(series, size)) ** 2
    pairs, products = scipy.fft.irfft([power[0], weight @ power[1:]], size)[:, 1 : slot[-1] + 1]
    products += pairs * weight.sum() / len(slot)  # what taking the mean off has removed

    memories = np.linspace(0.3, 0.8 * _longest_memory(position), 12)
    shapes = np.exp(np.outer(np.log(-np.expm1(-memories)), np.arange(1, len(pairs) + 1)).clip(-50))
    match, norm = shapes @ products, np.sum(weight**2) * (shapes**2 @ pairs)
    scores = match / np.sqrt(np.maximum(norm, 1e-300))
    best = np.argmax(scores)
    share = np.clip(match[best] / max(norm[best], 1e-300), 0.02, 0.95)
    return float(scores[best]), float(share), float(memories[best])
