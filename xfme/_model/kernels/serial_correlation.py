"""Serial and within-group correlation: solves that are linear in the replicates, and estimation.

A row's covariance is V = b (I + a R + c Z Z'), where R is the correlation of a first-order
autoregression and Z indicates the groups. R has a tridiagonal inverse T. With the diagonal W
marking valid replicates, (I + a R)^-1 over those is W - a W (T + a W)^-1 W.

A score test for serial correlation, and the starting values, come from Whittle's likelihood.
Cosines nearly diagonalize an autoregression, so a few band powers P_b of the sequence of
replicates stand in for the data: the deviance is the sum of count_b (log f_b + P_b / f_b), where
f is the spectrum. Gaps are ignored. Drift is described by its share and by its memory, which is
-log(1 - decay).

SciPy's wrappers of LAPACK's two tridiagonal routines hold the GIL, so that a second thread would
wait for them. The same routines, as `scipy.linalg.cython_lapack` exports them, are called through
ctypes, which releases it.
"""

import ctypes
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy

from xfme._arrays import Array
from xfme._model.kernels.gls import Columns, Family, Reml, maximize, newton_step
from xfme._model.kernels.replicates import label_sums
from xfme._private.scipy import lapack_function

# Solving.
_MOST_DENSE_GROUPS = 32  # beyond these, a sparse factorization is faster than Woodbury's identity
_WORKING_VALUES = 2**19  # rows with both drift and groups are solved about this many at a time

# Whittle's likelihood.
_N_BANDS = 24  # of the spectrum along the replicates
_N_MEMORIES = 12  # that the score test tries
_N_SCORING_STEPS = 3

# Twice the log-likelihood that serial correlation must gain. Independent replicates exceed it
# about one time in fifty; a harsher penalty would leave short drifting series with narrow bands.
_SERIAL_PENALTY = 6.0
_LEAST_SCORE = 1.5  # below this many standard errors the penalty is out of reach
_LEAST_DF = 4  # with fewer, a share and a decay cannot be told apart
_MOST_SHARE = 0.999
_SHORTEST_MEMORY = 0.05  # memory is -log(1 - decay)
_LEAST_WEIGHT = 0.05  # in the score test, so that a row chosen for its drift alone counts too


def factorize(diagonal: Array, off: Array) -> tuple[Array, Array]:
    """Factorize a positive definite tridiagonal matrix as L D L', overwriting the arguments.

    Returns the diagonal of D and the subdiagonal of L.
    """
    pivots = _writable_doubles(diagonal)
    lower = _writable_doubles(off)
    if len(lower) != len(pivots) - 1:
        raise ValueError(f"A diagonal of {len(pivots)} cannot have a subdiagonal of {len(lower)}.")
    _lapack_routine("dpttrf")(len(pivots), pivots, lower)
    return pivots, lower


def substitute(pivots: Array, lower: Array, z: Array) -> Array:
    """Solve L D L' s = z with the factors from `factorize`, overwriting z.

    z holds one right-hand side after another.
    """
    n = len(pivots)
    solved = _writable_doubles(z)
    if len(lower) != n - 1 or solved.size % n:
        raise ValueError(f"A system of size {n} cannot have the shapes {lower.shape}, {z.shape}.")
    _lapack_routine("dpttrs")(
        n, solved.size // n, _writable_doubles(pivots), _writable_doubles(lower), solved, n
    )
    return solved


def _writable_doubles(values: Array) -> Array:
    """Return the values as contiguous, writable doubles, copying only if they are not."""
    return np.require(values, np.float64, ["C", "A", "W"])


@cache
def _lapack_routine(name: str) -> Callable[..., None]:
    """Wrap a LAPACK routine so that it takes integers and arrays, and raises on failure."""
    function = lapack_function(name)
    # SciPy is built for integers of 32 or of 64 bits. With the low bytes first, one serves both.
    integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int

    def call(*arguments: int | Array) -> None:
        status = integer()
        function(
            *(ctypes.byref(integer(a)) if isinstance(a, int) else a.ctypes.data for a in arguments),
            ctypes.byref(status),
        )
        if status.value:
            raise np.linalg.LinAlgError(f"{name} has failed with the status {status.value}.")

    return call


@dataclass(frozen=True)
class Shares:
    """G = serial_share * decay ** |i - j| + group_share * [same group], with a unit diagonal.

    Each array has the units first. With both shares zero, a unit's replicates are independent.
    """

    position: Array
    group: Array
    serial_share: Array
    decay: Array
    group_share: Array

    @classmethod
    def independent(cls, position: Array, group: Array) -> "Shares":
        """Build the structure of independent replicates, in which both shares are zero."""
        return cls(position, group, *np.zeros((3, len(position))))

    def take(self, units: Array) -> "Shares":
        """Keep only these units."""
        parts = self.position, self.group, self.serial_share, self.decay, self.group_share
        return Shares(*(part[units] for part in parts))

    @property
    def independent_share(self) -> Array:
        """The share of the random variance that is independent between replicates."""
        return 1 - self.serial_share - self.group_share

    @cached_property
    def links(self) -> Array:
        """The autoregression's correlation between each replicate and the next; 0 for the last."""
        links = np.zeros(self.position.shape)
        steps = np.diff(self.position)
        links[:, :-1] = self.decay[:, None]
        np.power(links[:, :-1], steps, out=links[:, :-1], where=steps != 1)
        return links

    @cached_property
    def _precision(self) -> tuple[Array, Array, Array]:
        """The diagonal and off-diagonal of the autoregression's inverse T, and log det R."""
        inverse = 1 / (1 - self.links**2)
        diagonal = inverse.copy()
        diagonal[:, 1:] += inverse[:, :-1] - 1
        return diagonal, -self.links * inverse, -np.log(inverse).sum(axis=1)

    def multiply(self, x: Array, unit: Array, /) -> Array:
        """Return G x for x (..., row, replicate), in time linear in the replicates."""
        out = self.independent_share[unit, None] * x
        if self.serial_share.any() and x.size:
            # T = L D L' is known: L holds the links, and D the innovations' precisions.
            links = self.links[unit].ravel()
            serial = substitute(1 / (1 - links**2), -links[:-1], x.copy())
            serial *= self.serial_share[unit, None]
            out += serial
        if self.group_share.any():
            label = self.group[unit]
            sums = label_sums(x, label, label.max() + 1) * self.group_share[unit, None]
            out += _spread(sums, label)
        return out

    def solve(self, columns: Columns, random: Array, /) -> tuple[Array, Array]:
        """Return V^-1 times each row's design and data, and log det V."""
        unit = columns.unit
        used = columns.used
        b = random * self.independent_share[unit] + columns.noise
        a, c = (random * share[unit] / b for share in (self.serial_share, self.group_share))
        stacked = columns.stacked / b[:, None]
        if not a.any():
            log_det = _solve_groups(stacked, used, self.group[unit], c)
        elif not c.any():
            stacked, log_det = self._solve_serial(stacked, used, unit, a)
        else:
            count = self.group.max() + 1
            log_det = np.empty(len(unit))
            crossed = (
                self._solve_few_groups if count <= _MOST_DENSE_GROUPS else self._solve_many_groups
            )
            step = max(1, _WORKING_VALUES // (used.shape[1] * min(count, _MOST_DENSE_GROUPS)))
            for rows in (slice(start, start + step) for start in range(0, len(unit), step)):
                stacked[:, rows], log_det[rows] = crossed(
                    stacked[:, rows], used[rows], unit[rows], a[rows], c[rows]
                )
        return stacked, log_det + columns.n * np.log(b)

    def _solve_serial(self, z: Array, used: Array, unit: Array, a: Array) -> tuple[Array, Array]:
        """Return (I + a R)^-1 z and its log-determinant, for serial correlation without groups.

        All rows make one tridiagonal system, since a link of zero ends each.
        """
        diagonal, off, log_det = self._precision
        weight = a[:, None] * used
        bands = (diagonal[unit] + weight).ravel(), off[unit].ravel()[:-1]
        pivots, lower = factorize(*bands)
        solved = substitute(pivots, lower, z.copy())
        solved *= weight
        log_pivots = np.log(pivots, out=pivots).reshape(used.shape)
        return np.subtract(z, solved, out=solved), log_pivots.sum(axis=1) + log_det[unit]

    def _solve_few_groups(
        self, z: Array, used: Array, unit: Array, a: Array, c: Array
    ) -> tuple[Array, Array]:
        """Solve with serial correlation and a few groups, by Woodbury's identity."""
        count = self.group.max() + 1
        indicators = (self.group[unit] == np.arange(count)[:, None, None]) * used
        solved, log_det = self._solve_serial(np.concatenate([indicators, z]), used, unit, a)
        sums = c[:, None, None] * (indicators.swapaxes(0, 1) @ solved.transpose(1, 2, 0))
        capacitance = sums[..., :count] + np.eye(count)
        effects = np.linalg.solve(capacitance, sums[..., count:]).swapaxes(1, 2)
        shared = effects @ solved[:count].swapaxes(0, 1)
        return solved[count:] - shared.swapaxes(0, 1), log_det + np.linalg.slogdet(capacitance)[1]

    def _solve_many_groups(
        self, z: Array, used: Array, unit: Array, a: Array, c: Array
    ) -> tuple[Array, Array]:
        """Solve with serial correlation and many groups, by a sparse factorization.

        These are Henderson's equations (diag(T, I) + B'B) u = B'z, with
        B = W [sqrt(a) I, sqrt(c) Z].

        Each group's unknown is eliminated just after its last member, so the factors fill in
        by the number of groups that are open at once, not by the number of replicates.
        """
        sparse = scipy.sparse
        n_rows, n = used.shape
        label = self.group[unit]
        each = np.arange(n_rows)[:, None]
        last = np.zeros((n_rows, label.max() + 1))
        np.maximum.at(last, (each, label), np.arange(n) * used)
        keys = np.hstack([np.broadcast_to(np.arange(n), used.shape), last + 1.5])
        place = keys.argsort(axis=1, kind="stable").argsort(axis=1) + each * keys.shape[1]
        of_replicates = place[:, :n]
        of_groups = np.take_along_axis(place[:, n:], label, axis=1)
        entries = (np.sqrt([a, c])[..., None] * used).ravel()
        indices = np.tile(np.arange(used.size), 2), np.append(of_replicates, of_groups)
        spread = sparse.csr_array((entries, indices), (used.size, place.size))
        diagonal, off, log_det = (part[unit] for part in self._precision)
        halves = np.hstack([diagonal / 2, np.full(last.shape, 0.5), off[:, :-1]]).ravel()
        indices = (
            np.hstack([place, of_replicates[:, :-1]]).ravel(),
            np.hstack([place, of_replicates[:, 1:]]).ravel(),
        )
        upper = sparse.csr_array((halves, indices), (place.size, place.size))
        system = sparse.csc_matrix(upper + upper.T + spread.T @ spread)
        factors = sparse.linalg.splu(
            system, "NATURAL", 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
        fitted = spread @ factors.solve(spread.T @ z.reshape(len(z), -1).T)
        pivots = np.abs(factors.U.diagonal())[factors.perm_c].reshape(n_rows, -1)
        return z - fitted.T.reshape(z.shape), np.log(pivots).sum(axis=1) + log_det


def _solve_groups(z: Array, used: Array, label: Array, c: Array) -> Array:
    """Multiply z by (I + c Z Z')^-1 in place, and return the log of the determinant."""
    count = label.max() + 1
    size = c[:, None] * label_sums(used, label, count)
    z -= _spread(label_sums(z, label, count) * (c[:, None] / (1 + size)), label) * used
    return np.log1p(size).sum(axis=1)


def _spread(sums: Array, label: Array) -> Array:
    """Give each replicate its group's value, from (..., row, group)."""
    indices = label + sums.shape[-1] * np.arange(len(label))[:, None]
    return np.take(sums.reshape(*sums.shape[:-2], -1), indices, axis=-1)


class DriftSpectrum(NamedTuple):
    """The power of some rows' residuals, from slow to fast."""

    columns: Columns
    power: Array  # (row, band)
    n_cosines: Array  # (unit, band)
    link_term: Array  # (unit, band): the mean cosine of the band's frequencies
    spacing: Array  # (unit,): the mean distance between valid replicates

    @classmethod
    def of(cls, columns: Columns, span: Array) -> "DriftSpectrum":
        """Compute the power spectrum of each row's residuals along the sequence of replicates.

        Units with equally many valid replicates are transformed together.
        """
        sizes = columns.valid.sum(axis=1)
        power = np.zeros((len(columns.y), _N_BANDS))
        count, cosine = np.zeros((2, len(sizes), _N_BANDS))
        for n in np.unique(sizes).tolist():
            rows = columns.n == n
            units = sizes == n
            edges = np.unique(np.geomspace(1, n, _N_BANDS + 1).round().astype(int))
            widths = np.diff(edges)
            used = slice(len(edges) - 1)
            values = columns.y[rows][columns.valid[columns.unit[rows]]].reshape(-1, n)
            squares = scipy.fft.dct(values, norm="ortho") ** 2
            power[rows, used] = np.add.reduceat(squares, edges[:-1], axis=1) / widths
            cosines = np.add.reduceat(np.cos(np.pi * np.arange(n) / n), edges[:-1])
            count[units, used] = widths
            cosine[units, used] = cosines / widths
        return cls(columns, power, count, cosine, span / (sizes - 1))

    def take(self, units: Array) -> "DriftSpectrum":
        """Keep only these units."""
        power = self.power[self.columns.rows_of(units)]
        by_unit = self.n_cosines[units], self.link_term[units], self.spacing[units]
        return DriftSpectrum(self.columns.take(units), power, *by_unit)

    def screen(self, weight: Array, longest_memory: Array) -> tuple[Array, Array, Array]:
        """Compute each unit's score test for serial correlation, at its best-fitting memory.

        Returns the statistic, and the share and the memory as starting values.
        """
        columns = self.columns
        count = self.n_cosines
        memories = np.linspace(0.3, 0.8 * longest_memory, _N_MEMORIES)
        fraction = count / count.sum(axis=1, keepdims=True)
        shapes = self._shape(memories)
        shapes -= np.vecdot(shapes, fraction)[..., None]
        mean = np.vecdot(self.power, fraction[columns.unit])[:, None] + 1e-300
        match = np.vecdot(shapes, count * columns.total(weight[:, None] * (self.power / mean - 1)))
        norm = columns.total(weight**2) * np.vecdot(shapes**2, count) + 1e-300
        best = np.argmax(match / np.sqrt(norm), axis=0), np.arange(len(count))
        score = match[best] / np.sqrt(2 * norm[best])
        share = match[best] / norm[best]
        return score, np.clip(share, 0.02, 0.95), memories[best]

    def refine(
        self, theta: Array, random: Array, bounds: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """Improve each unit's share and memory, and the variances, by Fisher scoring."""
        columns = self.columns
        unit = columns.unit
        log_ratio = np.log1p(random / columns.noise)
        count = self.n_cosines[unit]
        power = self.power / columns.noise[:, None]
        for _ in range(_N_SCORING_STEPS):
            share = theta[:, :1]
            memory = theta[:, 1]
            ratio = np.expm1(log_ratio)[:, None]
            shape, shifted = self._shape(np.array([memory, memory + 1e-6]))
            parts = [1 + share * (shape - 1), shape - 1, share * (shifted - shape) / 1e-6]
            jacobian = np.array(parts)[:, unit]
            inverse = 1 / (1 + ratio * jacobian[0])
            jacobian *= inverse
            jacobian *= np.array([1 + ratio, ratio, ratio])
            weighted = jacobian * count
            gradient = np.vecdot(weighted, 1 - power * inverse).T
            information = np.vecdot(weighted[:, None], jacobian).transpose(2, 0, 1)
            step = newton_step(columns, theta, log_ratio, bounds, gradient, information)
            theta = np.clip(theta + step.theta, *bounds)
            log_ratio = log_ratio + step.log_ratio
        return theta, columns.noise * np.expm1(log_ratio)

    def _shape(self, memory: Array) -> Array:
        """Return the spectrum of a first-order autoregression of unit variance, in each band."""
        link = ((-np.expm1(-memory)) ** self.spacing)[..., None]
        return (1 - link**2) / (1 + link**2 - 2 * link * self.link_term)


class FittedShares(NamedTuple):
    """Each unit's structure, each row's variance, and whether each unit's search converged."""

    structure: Shares
    random: Array
    converged: Array


def fit_shares(base: Shares, columns: Columns, random: Array, serial: bool | None) -> FittedShares:
    """Estimate by REML the shares of the random variance that drift, or that groups share.

    With `serial=None`, a serial share is kept only if it improves the likelihood enough.

    The columns are least-squares residuals, and `random` their variances if independent.
    """
    best = FittedShares(base, random.copy(), np.ones(len(base.position), bool))
    has_rows = np.bincount(columns.unit, minlength=len(base.position)) > 0
    df = columns.valid.sum(axis=1) - columns.x.any(axis=2).sum(axis=1)
    total = random + columns.noise
    by_row = df[columns.unit] * np.log(total) + np.vecdot(columns.y, columns.y) / total
    deviance = np.bincount(columns.unit, by_row, len(df))
    is_grouped = base.group.max(axis=1) > 0
    if len(units := np.flatnonzero(has_rows & is_grouped)):
        found, fit = _fit_groups(
            base.take(units), columns.take(units), random[columns.rows_of(units)]
        )
        best = _accept(best, columns, units, found, fit, np.ones(len(units), bool))
        deviance[units] = fit.deviance
    for grouped in (False, True) if serial is not False else ():
        units = np.flatnonzero(has_rows & (df >= _LEAST_DF) & (is_grouped == grouped))
        if len(units):
            best = _try_serial(best, columns, units, deviance, forced=bool(serial))
    return best


def _fit_groups(base: Shares, columns: Columns, random: Array) -> tuple[Shares, Reml]:
    """Estimate by REML the share of the random variance that is common to a group."""

    def build(theta: Array, units: Array) -> Shares:
        return replace(base.take(units), group_share=theta[:, 0])

    ones = np.ones((len(base.position), 1))
    fit = maximize(Family(build, 0 * ones, _MOST_SHARE * ones), columns, ones / 2, random)
    return build(fit.theta, np.arange(len(ones))), fit


def _try_serial(
    best: FittedShares, columns: Columns, units: Array, deviance: Array, forced: bool
) -> FittedShares:
    """Add a serial correlation in those of these units where it fits better.

    A quick score test picks the units that get the exact REML fit. The units must all have groups,
    or all have none.
    """
    part = columns.take(units)
    random = best.random[columns.rows_of(units)]
    position = best.structure.position[units]
    first = np.min(position, axis=1, where=part.valid, initial=position.max())
    span = np.max(position, axis=1, where=part.valid, initial=0) - first
    longest = np.log(span + 1)  # correlation that outlasts the experiment passes for the mean
    # Groups of neighbours pass for a drift here, and so always get the exact comparison.
    spectrum = DriftSpectrum.of(part, span)
    weight = np.maximum(random / (random + part.noise), _LEAST_WEIGHT)
    score, share, memory = spectrum.screen(weight, longest)
    if not len(passed := np.flatnonzero(forced | (score >= _LEAST_SCORE))):
        return best
    units = units[passed]
    random = random[part.rows_of(passed)]
    spectrum = spectrum.take(passed)
    plain = best.structure.take(units)
    grouped = bool(plain.group.any())

    def build(theta: Array, some: Array) -> Shares:
        shared = theta[:, 2] if grouped else np.zeros(len(theta))
        serial = theta[:, 0] * (1 - shared), -np.expm1(-theta[:, 1])
        return Shares(plain.position[some], plain.group[some], *serial, shared)

    used = slice(2 + grouped)
    most = np.full(len(units), _MOST_SHARE)
    theta = np.column_stack([share[passed], memory[passed], plain.group_share / 2])[:, used]
    lower = np.tile([0, _SHORTEST_MEMORY, 0], (len(units), 1))[:, used]
    upper = np.column_stack([most, longest[passed], most])[:, used]
    if not grouped:
        theta, random = spectrum.refine(theta, random, (lower, upper))
    rival = deviance[units] - (0 if forced else _SERIAL_PENALTY)
    fit = maximize(Family(build, lower, upper), spectrum.columns, theta, random, rival)
    wins = fit.deviance < rival
    return _accept(best, columns, units, build(fit.theta, np.arange(len(units))), fit, wins)


def _accept(
    best: FittedShares, columns: Columns, units: Array, found: Shares, fit: Reml, wins: Array
) -> FittedShares:
    """Copy new estimates into `best`, for those of these units that `wins` marks."""
    shares = {}
    for name in ("serial_share", "decay", "group_share"):
        shares[name] = getattr(best.structure, name).copy()
        shares[name][units[wins]] = getattr(found, name)[wins]
    rows = columns.rows_of(units)
    taken = wins[np.searchsorted(units, columns.unit[rows])]
    best.random[rows[taken]] = fit.random[taken]
    best.converged[units[wins]] = fit.converged[wins]
    return best._replace(structure=replace(best.structure, **shares))
