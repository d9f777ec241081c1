"""Drawn designs, formulas and questions, against dense least squares, SciPy and statsmodels.

The oracle's design has a column for every cell of every term. It has no coding, and is solved by
the pseudo-inverse. A question is a row of weights, which a unit can estimate if its rows span it.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from generated import strategies as drawn
from generated.strategies import BANDS, CODINGS, LEVELS, RANGES, TRANSFORMS, Ask, Formula
from hypothesis import given, note
from hypothesis import strategies as st
from literal import log_integral

import xfme

SEEDS = st.integers(0, 2**32 - 1)
POWERS = ("density", "absolute", "relative")
SELECTIONS = (slice(None), [1, 2, 3, 4, 6, 7, 8, 11, 12, 13, 17, 22])  # even and uneven bins


def assert_close(ours, expected):
    np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-8)


@dataclass
class Dense:
    """A formula as a matrix. `observed` has the values that give centres and knots."""

    formula: Formula
    observed: dict

    def columns(self, name, values):
        if name in LEVELS:
            return (np.asarray(values)[:, None] == np.array(LEVELS[name], object)).astype(float)
        transform = TRANSFORMS[self.formula.spelling[name]]
        return transform.columns(np.asarray(values, float), np.ravel(self.observed[name]))

    def rows(self, labels, fixed=None):
        """The design of some labels. `fixed` replaces the columns of some variables."""
        n = len(next(iter(labels.values())))
        own = {name: self.columns(name, labels[name]) for name in self.formula.spelling}
        own |= {name: np.tile(row, (n, 1)) for name, row in (fixed or {}).items() if name in own}

        def product(left, right):
            return (left[:, :, None] * right[:, None]).reshape(n, -1)

        terms = (functools.reduce(product, map(own.get, term)) for term in self.formula.terms)
        return np.hstack([np.ones((n, 1)), *terms])

    def conditions(self, ask, labels, fixed=None):
        """The average rows that a question compares, each with its sign."""
        fixed = dict(fixed or {})
        for name in ask.setting.keys() & self.formula.spelling.keys():
            fixed[name] = self.columns(name, [ask.setting[name]])[0]
        signed = [(1, fixed)]
        for name in (name for name in ask.effect if name in self.formula.spelling):
            pair = ask.effect[name]
            ends = self.columns(name, pair) if pair else ([1.0], [0.0])
            signed = [
                (sign * side, others | {name: end})
                for sign, others in signed
                for side, end in zip((1, -1), ends, strict=True)
            ]
        return [(sign, self.rows(labels, own).mean(axis=0)) for sign, own in signed]

    def weights(self, ask, labels, fixed=None):
        return sum(sign * row for sign, row in self.conditions(ask, labels, fixed))


def predict(rows, values, weights):
    """The least-squares estimate for some weights, or NaN if the rows do not determine it."""
    inverse = np.linalg.pinv(rows, 1e-11)
    is_spanned = np.allclose(weights @ inverse @ rows, weights, rtol=0, atol=1e-7)
    return weights @ inverse @ values * (1 if is_spanned else np.nan)


def power(curve, frequency, kind, share=0.0):
    """The power of one curve in each band. A bin's cell reaches halfway to its neighbours.

    `share` is the curve's noise variance over that of one trial.
    """
    if kind == "density":
        inside = [(low <= frequency) & (frequency <= high) for low, high in BANDS.values()]
        return np.array([curve[own].mean() for own in inside])
    edges = np.r_[frequency[0], (frequency[1:] + frequency[:-1]) / 2, frequency[-1]]
    parts = np.array([np.diff(edges.clip(*ends)) * np.exp(curve) for ends in BANDS.values()])
    if kind == "relative":
        return np.log(parts.sum(axis=1) / np.trapezoid(np.exp(curve), frequency))
    return np.array(
        [log_integral(own, frequency, drawn.SPECTRA["n_tapers"], share) for own in parts]
    )


@dataclass
class Unit:
    """The trials that one channel of one session has."""

    labels: dict
    rows: np.ndarray
    curves: np.ndarray
    frequency: np.ndarray

    @classmethod
    def of(cls, spectra, dense):
        used = spectra.dropna("replicate")
        labels = {name: used[name].values for name in {"x", *dense.formula.spelling}}
        return cls(labels, dense.rows(labels), used.values, used.frequency.values)

    def curve(self, conditions):
        return predict(self.rows, self.curves, sum(sign * row for sign, row in conditions))

    def power(self, conditions, kind):
        if kind == "density":
            return power(self.curve(conditions), self.frequency, kind)
        inverse = np.linalg.pinv(self.rows, 1e-11)
        return sum(
            sign * power(self.curve([(1, row)]), self.frequency, kind, np.sum((row @ inverse) ** 2))
            for sign, row in conditions
        )


def draw_recording(rng, formula, channels):
    """Enough trials that each cell keeps more than it has columns."""
    observed = {name: np.linspace(*RANGES[name], 9) for name in RANGES}
    widths = dict.fromkeys(LEVELS, 1) | {
        name: Dense(formula, observed).columns(name, observed[name]).shape[1]
        for name in formula.spelling.keys() & RANGES.keys()
    }
    slopes = {frozenset(term).difference(LEVELS) for term in formula.terms}
    least = 6 + sum(int(np.prod([widths[name] for name in term])) for term in slopes)
    return drawn.recording(rng, drawn.trial_labels(rng, formula.factors, least, 20), channels)


def spoil(rng, signal, emptied):
    """Lose three trials, and all those of one cell of the `emptied` factors."""
    lost = np.full(signal.sizes["replicate"], bool(emptied))
    for name in emptied:
        lost &= signal[name].values == rng.choice(LEVELS[name])
    lost[rng.choice(lost.size, 3)] = True
    signal.values[..., lost, :] = np.nan


def some_factors(formula):
    if not formula.factors:
        return st.just([])
    return st.lists(st.sampled_from(formula.factors), unique=True, max_size=2)


def kinds_of_power(ask):
    """A nonlinear measure has no one slope along a covariate, so the oracle has none to offer."""
    return POWERS[:1] if None in ask.effect.values() else POWERS


def fit_of(signal, formula):
    note(f"formula={formula.text!r}")
    return signal.fme.fit(formula=formula.text, correlation="independent", **drawn.SPECTRA)


def recording_and_fit(data, shape):
    formula = data.draw(drawn.formulas(shape))
    rng = np.random.default_rng(data.draw(SEEDS))
    signal = draw_recording(rng, formula, "AB")
    spoil(rng, signal[1], data.draw(some_factors(formula)))
    dense = Dense(formula, {name: signal[name].values for name in formula.spelling})
    return signal.fme.periodogram(**drawn.SPECTRA), dense, fit_of(signal, formula)


@pytest.mark.parametrize("shape", drawn.SHAPES)
@drawn.examples(quick=3, long=15)
@given(data=st.data())
@drawn.remarks_silenced()
def test_a_recording_gives_least_squares(shape, data):
    spectra, dense, fit = recording_and_fit(data, shape)
    bins = {"frequency": data.draw(st.sampled_from(SELECTIONS))}
    fit = fit.isel(bins)
    units = [Unit.of(channel, dense) for channel in spectra.isel(bins)]
    for _ in range(3):
        ask = data.draw(drawn.asks(dense.formula))
        kind = data.draw(st.sampled_from(kinds_of_power(ask)))
        term = ask.term(dense.formula.spelt)
        band = fit.fme.band(term, at=ask.at, simultaneous=False)
        table = fit.fme.band_power(BANDS, term, at=ask.at, kind=kind)
        assert np.isfinite(band.estimate[0]).all(), "the intact channel has every answer"
        for number, unit in enumerate(units):
            conditions = dense.conditions(ask, unit.labels)
            assert_close(band.estimate[number], unit.curve(conditions))
            assert_close(table.estimate[number], unit.power(conditions, kind))


@pytest.mark.parametrize("shape", [shape for shape in drawn.SHAPES if "/" not in shape])
@drawn.examples(quick=2, long=6)
@given(data=st.data())
@drawn.remarks_silenced()
def test_a_term_without_at_is_its_coefficient(shape, data):
    spectra, dense, fit = recording_and_fit(data, shape)
    formula = dense.formula
    unit = Unit.of(spectra[0], dense)
    origin = {name: 0 * dense.columns(name, unit.labels[name])[0] for name in formula.spelling}
    for name in formula.factors:
        origin[name] = CODINGS[formula.spelling[name]].origin(len(LEVELS[name]))
    for name in filter(formula.has_effect, formula.spelling):
        partners = {other for term in formula.terms if name in term for other in term} - {name}
        if all(TRANSFORMS[formula.spelling[own]].has_origin for own in partners & RANGES.keys()):
            ask = Ask({name: LEVELS[name][:-3:-1] if name in LEVELS else None}, None)
            band = fit.isel(channel=0).fme.band(ask.term(formula.spelt), simultaneous=False)
            assert_close(band.estimate, unit.curve(dense.conditions(ask, unit.labels, origin)))
            # A centred covariate or a sum coding has its zero amid the data, which needs no remark.
            if {formula.spelling[own] for own in partners} & {"first", "second", "last", "plain"}:
                assert band.remark.item()


def check_inference(table, values, rows, weights, ask, between, labels):
    """Compare one band's row of a study's table with the regression of the subjects' values."""
    # Statsmodels gets an orthonormal basis of the columns, which has full rank.
    left, singular, right = np.linalg.svd(rows, full_matrices=False)
    rank = np.sum(singular > 1e-11 * singular[0])
    model = sm.OLS(values, left[:, :rank])
    contrast = (right @ weights / singular.clip(1e-300))[:rank]
    robust = model.fit(cov_type="HC2").t_test(contrast)
    assert_close(table.estimate, robust.effect.item())
    assert_close(table.standard_error, robust.sd.item())
    reach = scipy.stats.t.ppf(0.975, table.df.item()) * robust.sd.item()
    assert_close([table.lower, table.upper], robust.effect.item() + np.array([-reach, reach]))

    peer = None
    if not between.formula.terms:
        peer = scipy.stats.ttest_1samp(values, 0)
    elif between.formula.terms == [("group",)] and "group" in ask.effect:
        samples = [values[labels["group"] == level] for level in ask.effect["group"]]
        peer = scipy.stats.ttest_ind(*samples, equal_var=False)
    elif between.formula.terms == [("group",)] and "group" in ask.setting:
        peer = scipy.stats.ttest_1samp(values[labels["group"] == ask.setting["group"]], 0)
    if peer:
        assert_close([table.lower, table.upper, table.df], [*peer.confidence_interval(), peer.df])
        assert ask.is_mean or np.isclose(table.p_value, peer.pvalue, rtol=1e-6, atol=0)

    # Where only one group is asked about, the SD could be that group's or that of all.
    if ask.is_mean or "group" in ask.setting:
        return
    size = robust.effect.item() / np.sqrt(model.fit().scale)
    if "age" not in ask.effect:
        assert_close(table.effect_size, size)
        return
    age = between.columns("age", labels["age"])[:, 0]
    spread = between.columns("age", between.observed["age"]).std(ddof=1)
    assert_close(table.effect_size, size * spread)
    if all(len(term) == 1 for term in between.formula.terms):
        others = between.rows(labels, {"age": [0.0]})
        residuals = [own - others @ np.linalg.lstsq(others, own)[0] for own in (values, age)]
        assert_close(table.partial_r, scipy.stats.pearsonr(*residuals).statistic)


@pytest.mark.parametrize("subject_shape", drawn.SUBJECT_SHAPES)
@drawn.examples(quick=4, long=25)
@given(data=st.data())
@drawn.remarks_silenced()
def test_a_study_gives_the_regression_of_its_subjects_values(subject_shape, data):
    formula = data.draw(st.sampled_from(list(drawn.SHAPES)).flatmap(drawn.formulas))
    transforms = ("plain", "log", "center", "scale", "poly")
    subject_formula = data.draw(drawn.formulas(subject_shape, transforms))
    rng = np.random.default_rng(data.draw(SEEDS))
    labels = drawn.subject_labels(rng, 13)
    recordings = [draw_recording(rng, formula, "A") for _ in range(13)]
    emptied = data.draw(some_factors(formula))
    for number, own in enumerate(recordings):
        spoil(rng, own, [] if number else emptied)
    signal = drawn.sessions(recordings, labels).isel(channel=0)
    study = fit_of(signal, formula).fme.pool("session", formula=subject_formula.text)

    within = Dense(formula, {name: signal[name].values for name in formula.spelling})
    between = Dense(subject_formula, labels)
    units = [Unit.of(session, within) for session in signal.fme.periodogram(**drawn.SPECTRA)]

    def spelt(name):
        return (subject_formula if name in drawn.BETWEEN else formula).spelt(name)

    for _ in range(3):
        ask = data.draw(drawn.asks(formula, subject_formula))
        of_trials = Ask({k: v for k, v in ask.effect.items() if k in formula.spelling}, ask.at)
        kind = data.draw(st.sampled_from(kinds_of_power(of_trials)))
        each = zip(*(within.conditions(ask, unit.labels) for unit in units), strict=True)
        conditions = [(own[0][0], np.mean([row for _, row in own], axis=0)) for own in each]
        values = np.array([unit.power(conditions, kind) for unit in units])
        has = np.isfinite(values[:, 0])
        # A session that lacks a level may borrow the others' effect to reach the average row.
        may_borrow = not set(formula.factors) <= {*ask.effect, *ask.setting}
        if not has.all() and may_borrow and (of_trials.is_mean or kind != "density"):
            continue
        rows = between.rows(labels)[has]
        kept = {name: own[has] for name, own in labels.items()}
        # A question that names nothing about the subjects gets the mean of those who have a value.
        is_plain = {*ask.effect, *ask.setting}.isdisjoint(drawn.BETWEEN)
        weights = between.weights(ask, kept if is_plain else labels)
        table = study.fme.band_power(BANDS, ask.term(spelt), at=ask.at, kind=kind)
        for number, own in enumerate(values[has].T):
            check_inference(table.isel(band=number), own, rows, weights, ask, between, kept)
        if kind == "density":
            curves = np.array([unit.curve(conditions) for unit in units])[has]
            band = study.fme.band(ask.term(spelt), at=ask.at, simultaneous=False)
            assert_close(band.estimate, predict(rows, curves, weights))


@drawn.examples(quick=6, long=20)
@given(seed=SEEDS, weight=st.sampled_from([-1, 0.5, 2, 0.25]), kind=st.sampled_from(POWERS))
@drawn.remarks_silenced()
def test_a_region_gives_the_weighted_sum_or_is_refused(seed, weight, kind):
    formula = Formula("{a}", {"a": "first"})
    fit = fit_of(draw_recording(np.random.default_rng(seed), formula, "AB"), formula)
    weights = {"A": weight, "B": 1 - weight if 0 < weight < 1 else 1}
    region = fit.fme.combine(channel={"both": weights}).isel(channel=0)
    curves = fit.fme.band(at={"a": "q"}).estimate
    curve = sum(own * curves.sel(channel=name).values for name, own in weights.items())
    if kind == "density" or 0 < weight < 1:
        table = region.fme.band_power(BANDS, at={"a": "q"}, kind=kind)
        assert_close(table.estimate, power(curve, curves.frequency.values, kind))
    else:
        with pytest.raises(xfme.XfmeError):
            region.fme.band_power(BANDS, at={"a": "q"}, kind=kind)


@drawn.examples(quick=3, long=15)
@given(seed=SEEDS, formula=drawn.formulas("{a} * {b}"))
@drawn.remarks_silenced()
def test_a_cell_that_is_empty_in_all_units_is_refused(seed, formula):
    signal = draw_recording(np.random.default_rng(seed), formula, "AB")
    with pytest.raises(xfme.XfmeError):
        fit_of(signal.isel(replicate=((signal.a != "q") | (signal.b != "v")).values), formula)
