"""The stages of a fit. Each takes a batch of units, and a piece of their coefficients or none."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from xfme._arrays import Array
from xfme._model.kernels import outliers
from xfme._model.kernels.free_correlation import (
    Dense,
    EachUnit,
    Factors,
    fit_factors,
    nearest_correlation,
    sample_correlation,
)
from xfme._model.kernels.gls import Columns, Structure, fit_variances, gls
from xfme._model.kernels.replicates import LEAST_REPLICATES, DesignMatrix, Replicates, label_sums
from xfme._model.kernels.runs import BlockLayout, RunPlan, Runs, recorded
from xfme._model.kernels.selection import (
    N_COARSE,
    Moments,
    Selection,
    fitted,
    held_rows,
    moments,
    select,
    weak_variance,
)
from xfme._model.kernels.serial_correlation import Shares, fit_shares
from xfme._model.kernels.uncertainty import take_leading
from xfme._quantities.kernels.noise import Representation
from xfme._results.kernels.variables import (
    BLOCK,
    ITEM_SET,
    MOST_FACTORS,
    N_ITEM_SETS,
    N_LEADING,
    Kind,
    Layout,
    Status,
)
from xfme._wavelets.kernels.basis import GridBasis

CorrelationName: TypeAlias = Literal["auto", "independent", "serial", "factor", "unstructured"]

_WORKING_VALUES = 2**18  # rows are solved in batches of about this many values
_NOISE_STEP = 1e-5  # relative to the noise, for a derivative by finite differences
_EXACT_FIT = 1e-6  # a leverage this close to 1 leaves no residual
_N_INFORMATIVE = 16  # coefficients that set the shares; a matrix of free form takes all the leading
_FREE_FORM = {"known": Kind.KNOWN, "factor": Kind.FACTOR, "unstructured": Kind.UNSTRUCTURED}


class UnitError(Exception):
    """Some units of a batch cannot be fitted. They get a status, and the others go on."""

    def __init__(self, status: Array | None) -> None:
        """Take each unit's status, or None for a numerical failure in an unknown unit."""
        super().__init__(status)
        self.status = status


@contextlib.contextmanager
def numerical_failures() -> Iterator[None]:
    """Silence NumPy's warnings, and raise what breaks down as a `UnitError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise UnitError(None) from error


@dataclass(frozen=True, eq=False)
class Estimator:
    """The model to fit to each unit."""

    representation: Representation
    n_replicates: int
    n_parameters: int
    correlation: CorrelationName | Literal["known"]
    known_correlation: Array | None
    rank: int | None
    q: float
    predict: bool
    exclude_outliers: bool
    runs: RunPlan
    has_items: bool = False
    is_matched: bool = False  # whether each replicate's curve is followed by a shift

    @property
    def basis(self) -> GridBasis:
        """The wavelet basis of the curves."""
        return self.representation.basis

    @property
    def layout(self) -> Layout:
        """The variables and sizes of the fit that this estimator makes."""
        dtype = self.representation.dtype
        layout = Layout.basic(self.basis.n, self.n_replicates, self.n_parameters, dtype)
        layout.sizes[BLOCK] = self.runs.n_blocks
        if self.correlation == "factor":
            layout.sizes["factor"] = self.rank or MOST_FACTORS
        if self.correlation == "unstructured":
            layout.sizes["partner"] = self.n_replicates
        if self.has_items:
            layout.sizes[ITEM_SET] = N_ITEM_SETS
        has_runs = bool(self.runs.families)
        layout = layout._replace(is_matched=self.is_matched)
        return layout._replace(of_trials=True, has_runs=has_runs, grid=self.representation.grid)


class Piece(NamedTuple):
    """Neighbouring coefficients of all the replicates of some units."""

    y: Array  # (..., replicate, coefficient)
    start: int

    @property
    def by_unit(self) -> Array:
        """The coefficients as (unit, replicate, coefficient), with the batch axes flattened."""
        return self.y.reshape(-1, *self.y.shape[-2:])

    @property
    def span(self) -> slice:
        """The indices of this piece's coefficients among all of them."""
        return slice(self.start, self.start + self.y.shape[-1])


@dataclass(frozen=True)
class PreparedDesign:
    """The replicates that are fitted, with their design, independent blocks and runs."""

    design: DesignMatrix
    blocks: BlockLayout
    runs: dict[tuple[int, ...], Runs]  # by the parameters of a term
    outlying: Array
    imbalance: Array


@dataclass(frozen=True)
class Model:
    """Each unit's correlation structure, and the variances of all its coefficients."""

    sample: PreparedDesign
    selection: Selection
    kind: Array
    structure: Structure
    random: Array  # (unit, coefficient)
    correlated: Array  # marks the coefficients whose random effects have the structure
    converged: Array
    leading: Array  # their residuals, as (unit, place, replicate)


class GlsBatch(NamedTuple):
    """The generalized least-squares fit of some correlated coefficients, one to a row."""

    unit: Array
    coefficient: Array
    shift: Array  # (row, column): generalized less ordinary least squares
    covariance: Array  # (row, column, column)
    ratio: Array  # |P y|² over its expectation tr P; 1 where that is not needed
    scores: Array  # x P y summed over each block, as (row, block, column)
    solved_leading: Array  # P y times the noise, for the rows that are leading


class RandomEffects(NamedTuple):
    """Predicted random effects of some coefficients."""

    coefficients: Array
    values: Array  # (replicate, coefficient), with the replicates of one unit after another's


def usable(piece: Piece, replicates: Replicates) -> Array:
    """Mark the replicates that have a curve and all their covariates."""
    return np.isfinite(piece.by_unit[..., 0]) & replicates.complete


def band_sums(piece: Piece, estimator: Estimator) -> Array:
    """Return this piece's share of each replicate's means over octaves, for finding outliers."""
    weights = estimator.representation.broad_bands[:, piece.span]
    return (piece.by_unit @ weights.T.astype(piece.y.dtype)).swapaxes(1, 2)


def prepare(
    valid: Array, sums: list[Array], replicates: Replicates, estimator: Estimator
) -> PreparedDesign:
    """Find the outliers, and build the design, blocks and runs of the replicates that stay."""
    design = _design(replicates, valid)
    outlying, score = outliers.find_outliers(
        np.sum(sums, axis=0, dtype=float), design, estimator.representation.is_power
    )
    if estimator.exclude_outliers and outlying.any():
        # Too few would be left only if most were marked; they are then no outliers.
        can_spare = design.df > outlying.sum(axis=1)
        design = _design(replicates, valid & ~(outlying & can_spare[:, None]))
    return PreparedDesign(
        design,
        *estimator.runs.lay_out(replicates, design, recorded(replicates.complete, valid)),
        outlying,
        outliers.imbalance(score, design),
    )


def _design(replicates: Replicates, valid: Array) -> DesignMatrix:
    """Build the design of the valid replicates, or raise for the units that have too few."""
    design = DesignMatrix.of(replicates, valid)
    too_few = (design.n < LEAST_REPLICATES) | (design.df == 0)
    if too_few.any():
        cause = np.where(design.n > 0, Status.TOO_FEW_REPLICATES, Status.NO_VALID_REPLICATES)
        raise UnitError(cause * too_few)
    return design


def summarize(piece: Piece, sample: PreparedDesign) -> Moments:
    """Fit this piece's coefficients by least squares."""
    return moments(piece.by_unit, sample.design, sample.blocks, sample.runs)


def choose(parts: list[Moments], sample: PreparedDesign, estimator: Estimator) -> Selection:
    """Find each coefficient's noise variance, and select those that vary by more than that."""
    whole = Moments.join(parts)
    design = sample.design
    representation = estimator.representation
    mean = whole.estimate[:, 0] / np.sqrt(design.n)[:, None]
    noise = representation.noise_variance(mean, whole.squares / design.df[:, None], design.df)
    coarse = N_COARSE * len(representation.grid)
    return select(whole, design, sample.runs, noise, representation.kurtosis, coarse)


def leading_residuals(piece: Piece, sample: PreparedDesign, selection: Selection) -> Array:
    """Return the least-squares residuals of this piece's leading coefficients.

    The result is (unit, place, replicate). A batch has one piece or one unit, so the pieces' places
    follow each other.
    """
    leading = selection.leading
    design = sample.design
    inside = ((leading >= piece.start) & (leading < piece.span.stop)).any(axis=0)
    leading = leading[:, inside]
    y = take_leading(piece.by_unit, np.maximum(leading - piece.start, -1))
    y = y - take_leading(selection.moments.estimate, leading) @ design.x
    y.swapaxes(1, 2)[~design.valid] = 0
    return y


def estimate(
    piece: Piece, model: Model, estimator: Estimator
) -> tuple[list[GlsBatch], RandomEffects]:
    """Predict this piece's random effects, and refit its correlated coefficients by GLS."""
    design = model.sample.design
    selection = model.selection
    y = piece.by_unit
    index = piece.start + np.flatnonzero(model.random[:, piece.span].any(axis=0))
    random = model.random[:, index]
    noise = selection.noise[:, index]
    means = selection.moments.estimate[..., index]
    effects = np.empty((*y.shape[:2], 0), y.dtype)
    if estimator.predict:
        effects = np.take(y, index - piece.start, axis=2)
        effects -= fitted(design.x.astype(y.dtype), means.astype(y.dtype))
        effects *= (random / (random + noise)).astype(y.dtype)[:, None]
        effects[~design.valid] = 0
    units, places = np.nonzero(model.correlated[:, index])
    step = max(1, _WORKING_VALUES // design.x[0].size)
    batches = []
    for start in range(0, len(units), step):
        unit = units[start : start + step]
        place = places[start : start + step]
        rows = y[unit, :, index[place] - piece.start]
        rows = rows - np.einsum("ri,rin->rn", means[unit, :, place], design.x[unit])
        rows[~design.valid[unit]] = 0
        columns = Columns(rows, noise[unit, place], unit, design.x, design.valid)
        batch, predicted = _refit(columns, index[place], model)
        batches.append(batch)
        if estimator.predict:
            effects[unit, :, place] = predicted
    return batches, RandomEffects(index[: effects.shape[2]], effects.reshape(y[..., 0].size, -1))


class ItemParts(NamedTuple):
    """What each set of items adds to the least-squares estimates, under the stored names."""

    item_contribution: Array  # (unit, set, parameter, coefficient)
    item_covariance: Array  # (unit, set, parameter, parameter)


def item_parts(
    piece: Piece, sample: PreparedDesign, selection: Selection, replicates: Replicates
) -> ItemParts:
    """Split this piece's residuals by the sets of items, with Bell and McCaffrey's correction.

    For a set with the orthonormal design x and the residuals r, that is (I - x x')^(-1/2) x r. It
    is the same for every contrast. What a set fits exactly contributes nothing.
    """
    design = sample.design
    y = piece.by_unit
    item_set = replicates.item_set
    n_units, n_columns, _ = design.x.shape
    gram = np.zeros((n_units, N_ITEM_SETS, n_columns, n_columns))
    sums = np.zeros((n_units, N_ITEM_SETS, n_columns, y.shape[-1]))
    for number in range(N_ITEM_SETS):
        member = (item_set == number) & design.valid
        some = member.any(axis=0)
        x = design.x[..., some] * member[:, None, some]
        gram[:, number] = x @ x.mT
        sums[:, number] = x @ np.where(member[:, some, None], y[:, some], 0)
    sums -= gram @ selection.moments.estimate[:, None, :, piece.span]
    leverage, vectors = np.linalg.eigh(gram)
    inflation = np.where(leverage < 1 - _EXACT_FIT, 1 - leverage, np.inf) ** -0.5
    to_parameters = design.to_parameters[:, None]
    contribution = to_parameters @ (vectors * inflation[..., None, :]) @ vectors.mT @ sums
    return ItemParts(contribution.astype(y.dtype), to_parameters @ gram @ to_parameters.mT)


def _refit(columns: Columns, coefficient: Array, model: Model) -> tuple[GlsBatch, Array]:
    """Fit correlated coefficients by GLS, and predict their random effects (BLUP)."""
    unit = columns.unit
    sample = model.sample
    random = model.random[unit, coefficient]
    fit = gls(model.structure, columns, random)
    ratio = np.ones(len(unit))
    by_runs = [len(term) * runs.used.all() for term, runs in sample.runs.items()]
    if by_runs and sum(by_runs) < sample.design.x.shape[1]:
        # tr P is the derivative of the log-determinants by the noise.
        step = _NOISE_STEP * columns.noise
        moved = gls(model.structure, replace(columns, noise=columns.noise + step), random)
        trace = (moved.log_det - fit.log_det) / step
        ratio = np.vecdot(fit.solved_residual, moved.solved_residual) / trace
    leads = model.selection.rank[unit, coefficient] < model.selection.leading.shape[1]
    solved = fit.solved_residual[leads] * columns.noise[leads, None]
    scores = label_sums(
        columns.stacked[:-1] * fit.solved_residual,
        sample.blocks.label[unit],
        sample.blocks.n_blocks,
    )
    scores = np.moveaxis(scores, 0, -1)
    batch = GlsBatch(unit, coefficient, fit.estimate, fit.covariance, ratio, scores, solved)
    return batch, columns.y - columns.noise[:, None] * fit.solved_residual


class _CorrelationFit(NamedTuple):
    """Each unit's estimated correlation between replicates."""

    kind: Array
    structure: Structure
    random: Array  # of the informative rows
    converged: Array


def learn(
    parts: list[Array], sample: PreparedDesign, selection: Selection, estimator: Estimator
) -> Model:
    """Estimate the correlation between replicates, and every coefficient's random variance.

    The correlation is fitted to the informative coefficients, the strongest of the varying ones.
    """
    leading = np.concatenate(parts, axis=1)
    design = sample.design
    noise = selection.noise
    is_free = estimator.correlation in _FREE_FORM
    room = min(N_LEADING if is_free else _N_INFORMATIVE, held_rows(estimator.n_replicates))
    informative = selection.varying & (selection.rank < room)
    in_place = np.take_along_axis(informative, selection.leading, axis=1) & (selection.leading >= 0)
    unit = np.nonzero(informative)[0]
    columns = Columns(leading[in_place], noise[informative], unit, design.x, design.valid)
    df = design.df[:, None]
    mean_square = selection.moments.squares / df
    excess = np.maximum(mean_square - noise, 0)
    fit = _fit_free_form if is_free else _fit_shares
    kind, structure, strongest, converged = fit(columns, excess[informative], design, estimator)

    # The other varying coefficients get the unbiased (squares - df noise) / tr((I - H) G).
    rows = design.x.swapaxes(0, 1)
    trace = design.n - np.vecdot(rows, structure.multiply(rows, np.arange(len(df)))).sum(axis=0)
    random = excess * df / np.maximum(trace[:, None], 1e-3 * df) * selection.varying
    random[informative] = strongest
    weak = selection.unmoderated & ~selection.varying
    random[weak] = weak_variance(mean_square[weak], noise[weak], design.df[np.nonzero(weak)[0]])
    correlated = selection.varying & (random > 0) & (kind != Kind.INDEPENDENT)[:, None]
    correlated &= estimator.representation.may_be_weighted
    return Model(sample, selection, kind, structure, random, correlated, converged, leading)


def known_matrix(estimator: Estimator, valid: Array) -> Dense:
    """Return the user's correlation matrix, restricted to one unit's valid replicates."""
    assert estimator.known_correlation is not None
    return Dense.of(estimator.known_correlation[np.ix_(valid, valid)])


def _fit_shares(
    columns: Columns, random: Array, design: DesignMatrix, estimator: Estimator
) -> _CorrelationFit:
    """Fit serial and within-group correlation, and name the structure that each unit gets."""
    serial = None if estimator.correlation == "auto" else estimator.correlation == "serial"
    fit = fit_shares(Shares.independent(design.position, design.group), columns, random, serial)
    drifts = bool(serial) | (fit.structure.serial_share > 0)
    grouped = np.where(drifts, Kind.GROUPED_SERIAL, Kind.GROUPED)
    kind = np.where(design.is_grouped, grouped, np.where(drifts, Kind.SERIAL, Kind.INDEPENDENT))
    return _CorrelationFit(kind, *fit)


def _fit_free_form(
    columns: Columns, random: Array, design: DesignMatrix, estimator: Estimator
) -> _CorrelationFit:
    """Fit a known, factor or unstructured correlation and its variances, one unit at a time."""
    kind = np.full(len(design.n), _FREE_FORM[estimator.correlation])
    random = random.copy()
    converged = np.ones(len(kind), bool)
    matrices: list[Factors | Dense] = []
    for unit, valid in enumerate(design.valid):
        of_unit = columns.alone(unit)
        rows = columns.unit == unit
        matrix: Factors | Dense
        if kind[unit] == Kind.KNOWN:
            matrix = known_matrix(estimator, valid)
        elif not rows.any():
            kind[unit] = Kind.INDEPENDENT
            matrix = Factors(np.zeros((0, valid.sum())))
        elif kind[unit] == Kind.FACTOR:
            matrix, random[rows], _, converged[unit] = fit_factors(
                of_unit, random[rows], estimator.rank
            )
        else:
            raw = sample_correlation(of_unit.y, np.maximum(random[rows], of_unit.noise))
            matrix = nearest_correlation(raw).structure
        if isinstance(matrix, Dense) and rows.any():
            fit = fit_variances(matrix, of_unit, random[rows])
            random[rows] = fit.random
            converged[unit] = fit.converged[0]
        matrices.append(matrix)
    return _CorrelationFit(kind, EachUnit(matrices, design.valid), random, converged)
