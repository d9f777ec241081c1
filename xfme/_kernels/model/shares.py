"""Estimate serial and within-group correlation, and choose whether there is any."""

from dataclasses import replace

import numpy as np

from xfme._kernels import Array
from xfme._kernels.model.reml import Columns, Family, Reml, maximize
from xfme._kernels.model.structures import Shares
from xfme._kernels.model.whittle import DriftSpectrum

# Twice the log-likelihood that serial correlation must gain. Independent replicates exceed it
# about one time in fifty; a harsher penalty would leave short drifting series with narrow bands.
_PENALTY = 6.0
_LEAST_SCORE = 1.5  # below this many standard errors the penalty is out of reach
_LEAST_DF = 4  # with fewer, a share and a decay cannot be told apart
_MOST_SHARE = 0.999
_SHORTEST_MEMORY = 0.05  # memory is -log(1 - decay)
_LEAST_WEIGHT = 0.05


def fit_shares(base: Shares, columns: Columns, random: Array, serial: bool | None) -> Reml[Shares]:
    """Add group and serial shares to the independent `base`; `serial=None` lets the data choose.

    The columns are least-squares residuals, and `random` their variances if independent.
    """
    if base.groups:
        family = Family(
            lambda theta: replace(base, group_share=float(theta[0])),
            start=np.array([0.5]),
            lower=np.zeros(1),
            upper=np.array([_MOST_SHARE]),
        )
        plain = maximize(family, columns, random)
    else:
        df, total = columns.x.shape[1] - len(columns.x), random + columns.noise
        deviance = df * np.log(total) + np.einsum("ks,ks->k", columns.y, columns.y) / total
        plain = Reml(base, random, float(deviance.sum()), True)
    if serial is False or columns.x.shape[1] - len(columns.x) < _LEAST_DF:
        return plain

    # Groups of neighbours pass for a drift here, and so always get the exact comparison.
    spectrum, random = DriftSpectrum(columns.y, base.position), plain.random
    # A coefficient that was chosen for its drift alone must count too.
    weight = np.maximum(random / (random + columns.noise), _LEAST_WEIGHT)
    score, share, memory = spectrum.screen(weight, _longest_memory(base.position))
    if serial is None and score < _LEAST_SCORE:
        return plain
    family = _serial_family(plain.structure, share, memory)
    if not base.groups:
        start, random = spectrum.refine(family, random, columns.noise)
        family = replace(family, start=start)
    drifting = maximize(family, columns, random)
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
        start=np.array([share, memory, plain.group_share / 2])[used],
        lower=np.array([0, _SHORTEST_MEMORY, 0])[used],
        upper=np.array([_MOST_SHARE, _longest_memory(plain.position), _MOST_SHARE])[used],
    )
