"""Changes that must not matter, each tried on every question and every kind of fit.

An example is a seed, from which the data, the model, the change and the questions all follow. The
quick profile has one for each kind and change, and the long one has more.
"""

import functools
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from generated import strategies as drawn
from generated.strategies import KINDS, LEVELS, QUESTIONS, Ask, Kind, Model
from hypothesis import given, note
from hypothesis import strategies as st

import xfme

IN_UNITS = ("estimate", "lower", "upper", "standard_error")


def generator(seed, *names):
    return np.random.default_rng([seed, zlib.crc32(" ".join(names).encode())])


def pick(rng, choices):
    return list(choices)[rng.integers(len(choices))]


@dataclass(frozen=True, eq=False)
class Case:
    """Data, and how they are fitted."""

    kind: Kind
    signal: xr.DataArray
    trials: Model
    subjects: Model | None
    formula: str
    subject_formula: str | None

    def first_level(self, signal=None, **options):
        signal = self.kind.prepare(self.signal if signal is None else signal)
        return xfme.fit(signal, formula=self.formula, **self.kind.options | options)

    def finish(self, fit):
        if self.subjects:
            groups = "subject" if self.kind.n_visits > 1 else None
            fit = xfme.pool(fit, "session", formula=self.subject_formula, groups=groups)
        return xfme.combine(fit, channel=self.kind.regions) if self.kind.regions else fit

    def fit(self):
        return self.finish(self.first_level())

    @functools.cached_property
    def fitted(self):
        return self.fit()


@functools.lru_cache(maxsize=16)
def draw_case(kind_name, seed):
    kind = KINDS[kind_name]
    rng = generator(seed, kind_name)
    # The kinds take the models in turn, so that one seed already covers them all.
    turn = seed + list(KINDS).index(kind_name)
    trials = list(drawn.TRIAL_MODELS.values())[turn % len(drawn.TRIAL_MODELS)]
    trials = drawn.FACTORS_ALONE if "quantity" in kind.options else trials
    channels = "ABC" if kind.regions or "pairs" in kind.options else "AB"

    def session(least, extra):
        labels = drawn.trial_labels(rng, ["a", "b"], least, extra, kind.run)
        n = len(labels["x"])
        if "items" in kind.options:
            labels["word"] = rng.permutation(n + 4)[:n]
        signal = drawn.recording(rng, labels | {"run": np.arange(n) * 8 // n}, channels)
        signal.values[:, rng.integers(n)] = np.nan
        return signal

    if not kind.n_subjects:
        signal = session(12 // kind.run, 24 // kind.run)
        return Case(kind, signal, trials, None, trials.spellings[0], None)
    subjects = list(drawn.SUBJECT_MODELS.values())[turn % len(drawn.SUBJECT_MODELS)]
    labels = drawn.subject_labels(rng, kind.n_subjects)
    labels["subject"] = np.array([f"p{number}" for number in range(kind.n_subjects)], object)
    # The last subject misses any further visits.
    whose = np.repeat(range(kind.n_subjects), [*[kind.n_visits] * (kind.n_subjects - 1), 1])
    recordings = [session(5, 6) for _ in whose]
    signal = drawn.sessions(recordings, {name: own[whose] for name, own in labels.items()})
    return Case(kind, signal, trials, subjects, trials.spellings[0], subjects.spellings[0])


def possible_asks(case, name):
    """What a question can be asked, whatever the spelling of the model."""
    x = case.trials.covariate
    a = {"a": ("r", "q")}
    b = {"b": ("v", "u")}
    asks = {
        "mean": [Ask(), Ask(at={"a": "q"}), Ask(at={"b": "u", x: 2.25})],
        "effect": [Ask(a), Ask(a, {x: 1.75}), Ask(b), Ask(b, {"a": "r", x: 2.25})],
        "joint": [Ask(name="a"), Ask(name="a", at={x: 1.75}), Ask(name=x)],
    }
    along = {x: np.array([1.5, 2.0, 2.25, 2.75])}
    asks["course"] = [Ask(at=along), Ask(at=along | {"a": "q", "b": "v"})]
    if case.trials.is_linear:
        asks["effect"] += [Ask({x: None}), Ask({x: None}, {"a": "q", "b": "v"})]
    if case.subjects:
        group = {"group": ("well", "ill")}
        asks["mean"] += [Ask(at={"group": "ill", "age": 40.0})]
        asks["effect"] += [Ask(group), Ask(a | group, {"age": 40.0}), Ask(b, {"group": "well"})]
        asks["course"] += [Ask(group, along), Ask(at={"age": np.array([30.0, 45.0, 60.0])})]
        asks["effect"] += [Ask({"age": None}), Ask(a | {"age": None})]
    found = [ask for taken in QUESTIONS[name].takes for ask in asks[taken]]
    if case.trials is drawn.FACTORS_ALONE:
        return [ask for ask in found if x not in {*ask.setting, ask.name}]
    if "pairs" not in case.kind.options:
        return found
    if case.subjects:
        # A pooled coherence holds changes, but no curve at chosen values of the trials' variables.
        return [ask for ask in found if ask.setting.keys() <= set(drawn.BETWEEN)]
    # The coherence of one recording takes no expressions, and `at=` only without a term.
    slopes = [Ask({x: None}, None)] if case.formula.endswith("+ x") else []
    return asks["mean"] + slopes if name == "coherence" else found


@dataclass
class Changed:
    """A fit that was made another way, how to put a question to it, and how to read the answer."""

    fit: Callable
    ask: Callable = lambda ask: ask
    undo: Callable = lambda result, ask, question: result
    original: Callable | None = None  # what to compare it with, if not the case's own fit
    may_refuse: Callable = lambda ask: False
    handed_to: Callable = lambda name, fit: fit  # the form in which a question gets the fit
    about: set = field(default_factory=set)  # The questions are about these variables, if any.
    recodes: bool = False  # The design has other columns.
    rtol: float = 0


def another_formula(case, rng):
    formulas = {"formula": pick(rng, case.trials.spellings[1:])}
    if case.subjects:
        formulas["subject_formula"] = pick(rng, case.subjects.spellings[1:])
    note(f"the other formulas are {formulas}")
    terms = [term.strip() for text in formulas.values() for term in text.split("+")]
    inner = [term.split("/")[-1].split(":")[-1].strip() for term in terms if {"/", ":"} & set(term)]

    def may_refuse(ask):
        """A variable that is only nested has no term of its own to be named by."""
        named = {*ask.effect, ask.name}
        return any(own in named or f"({name})" in own for own in inner for name in named)

    about = {"a", "x", "age"}
    return Changed(replace(case, **formulas).fit, may_refuse=may_refuse, about=about, recodes=True)


def covariate_unit(case, rng):
    scales = {"x": pick(rng, [1000, 0.001, 60]), "age": pick(rng, [12, 365.25, 0.01])}
    origins = {
        "x": pick(rng, [-2, 50]) * case.trials.has_free_origin,
        "age": pick(rng, [-45, 1900]),
    }
    note(f"the origins are {origins}, and the scales {scales}")

    def moved(name, value):
        name = "x" if name == case.trials.covariate else name
        return (value + origins[name]) * scales[name] if name in scales else value

    def ask(ask):
        return replace(ask, at={k: moved(k, v) for k, v in ask.setting.items()} or ask.at)

    def undo(result, ask, question):
        scale = np.prod([moved(k, 1) - moved(k, 0) for k, v in ask.effect.items() if v is None])
        scaled = result.assign({name: result[name] * scale for name in IN_UNITS if name in result})
        return scaled.assign(phase=result.phase * scale) if "phase" in result else scaled

    names = scales.keys() & case.signal.coords.keys()
    signal = case.signal.assign_coords({name: moved(name, case.signal[name]) for name in names})
    about = {case.trials.covariate, "age"}
    return Changed(replace(case, signal=signal).fit, ask, undo, about=about, recodes=True)


def other_levels(case, rng):
    """Rename the levels, so that they also sort in another order."""
    words = ["1 back", "Zeta", "go-left"]
    new = dict(zip(LEVELS["a"], pick(rng, [np.roll(words, 1), words[::-1]]), strict=True))
    new |= {"u": "yes", "v": "no", "ill": "patient", "well": "control"}
    rename = np.vectorize(lambda level: str(new[level]), otypes=[object])
    names = LEVELS.keys() & case.signal.coords.keys()
    signal = case.signal.assign_coords(
        {name: (case.signal[name].dims, rename(case.signal[name])) for name in names}
    )

    def ask(ask):
        effect = {name: pair and tuple(rename(pair)) for name, pair in ask.effect.items()}
        at = {name: str(new[own]) if name in LEVELS else own for name, own in ask.setting.items()}
        return replace(ask, effect=effect, at=at or ask.at)

    return Changed(replace(case, signal=signal).fit, ask, about={"a", "group"}, recodes=True)


def other_channels_and_subjects(case, rng):
    """Rename and reorder them. All sign flips are enumerated, so no p-value may change.

    With items they are too many for that, and the subjects keep their order.
    """
    new = {"A": "left", "B": "Aux 2", "C": "7"}
    signal = case.signal.assign_coords(channel=[new[name] for name in case.signal.channel.values])
    signal = signal.isel(channel=slice(None, None, -1))
    if case.subjects and "items" not in case.kind.options:
        subjects = np.unique(signal.subject)
        renamed = dict(zip(subjects, rng.permutation(subjects).tolist(), strict=True))
        signal = signal.isel(session=rng.permutation(signal.sizes["session"])).assign_coords(
            session=[f"t{number}" for number in rng.permutation(signal.sizes["session"])]
        )
        signal = signal.assign_coords(subject=("session", [*map(renamed.get, signal.subject.data)]))
    kind = case.kind
    if "pairs" in kind.options:
        pairs = [(new[first], new[second]) for first, second in kind.options["pairs"]]
        kind = replace(kind, options=kind.options | {"pairs": pairs[::-1]})
    if kind.regions:
        regions = reversed(kind.regions.items())
        kind = replace(kind, regions={k: {new[c]: w for c, w in v.items()} for k, v in regions})

    def undo(result, ask, question):
        return result.isel({unit_dimension(case): slice(None, None, -1)})

    return Changed(replace(case, kind=kind, signal=signal).fit, undo=undo)


def signal_unit(case, rng):
    scale = pick(rng, [1e-6, 1e-13, 1e3])
    note(f"the signal is multiplied by {scale}")

    def undo(result, ask, question):
        if not ask.is_mean or not case.kind.is_power:
            return result
        shift = 2 * np.log(scale) * question.gain(result)
        return result.assign(
            {name: result[name] - shift for name in IN_UNITS[:3] if name in result}
        )

    signal = case.signal * scale
    kind = case.kind
    if "curve" not in kind.options:  # A second becomes a day, so that Hz become cycles per day.
        signal = signal.assign_coords(time=pd.to_timedelta(signal.time.values, "D"))
        window = {"window": "12h"} if "window" in kind.options else {}
        kind = replace(kind, options=kind.options | window | {"frequency_units": "1/day"})
    return Changed(replace(case, kind=kind, signal=signal).fit, undo=undo)


def chunks(case, rng):
    sizes = {"channel": 1, "replicate": pick(rng, [-1, 25]), "time": pick(rng, [-1, 40])}
    sizes |= {"session": 5} if case.subjects else {}

    def fit():
        lazy = replace(case, signal=case.signal.chunk(sizes)).fit()
        assert any(variable.chunks for variable in lazy.data_vars.values())
        return lazy.persist(scheduler="synchronous")  # Each question would fit it again.

    # Lazy questions are slow, so in the quick profile each kind asks a third of them that way.
    names = questions_for(case.kind)
    lazily = names if drawn.is_long() else names[list(KINDS.values()).index(case.kind) % 3 :: 3]
    loaded = []

    def handed_to(name, fit):
        if not loaded:
            loaded.append(fit.compute(scheduler="synchronous"))
        return fit if name in lazily else loaded[0]

    return Changed(fit, handed_to=handed_to)


def storage(case, rng):
    def through_netcdf(fit, folder):
        fit.to_netcdf(folder / "fit.nc")
        return xr.load_dataset(folder / "fit.nc")

    def through_zarr(fit, folder):
        fit.to_zarr(folder / "fit.zarr", consolidated=False)
        return xfme.open_fit(folder / "fit.zarr").load()

    trip = pick(rng, [through_netcdf, through_zarr])
    is_early = rng.integers(2)
    note(f"the trip is {trip.__name__}, {'before' if is_early else 'after'} pooling or combining")

    def fit():
        with tempfile.TemporaryDirectory() as folder:
            if is_early:
                return case.finish(trip(case.first_level(), Path(folder)))
            return trip(case.fitted, Path(folder))

    return Changed(fit)


def fitted_apart(case, rng):
    def fit():
        if case.subjects:
            halves = np.split(np.arange(case.signal.sizes["session"]), [4])
            return case.finish([case.first_level(case.signal.isel(session=own)) for own in halves])
        if pairs := case.kind.options.get("pairs"):
            parts = [case.first_level(pairs=[pair]) for pair in pairs]
        else:
            parts = [case.first_level(own) for _, own in case.signal.groupby("channel")]
        options = {"data_vars": "minimal", "coords": "minimal", "compat": "equals", "join": "outer"}
        return case.finish(xr.concat(parts, unit_dimension(case), **options))

    # Sessions have other values of the covariate, and so other centres and knots.
    is_unlike = bool(case.subjects) and case.trials.learns_basis
    # A measure's slope along a lag is taken over its SD in all the sessions of one call.
    has_other_step = bool(case.subjects) and "lag" in case.formula
    return Changed(fit, may_refuse=lambda _: is_unlike, rtol=1e-3 * has_other_step)


def units_selected_first(case, rng):
    """Select a channel, pair or region before the fit, and subjects too unless the basis moves."""
    kind = case.kind
    signal = case.signal
    kept = {}
    if "pairs" in kind.options:
        kind = replace(kind, options=kind.options | {"pairs": kind.options["pairs"][:1]})
    elif kind.regions:
        kind = replace(kind, regions=dict([*kind.regions.items()][:1]))
    if case.subjects and not case.trials.learns_basis:
        kept = {"session": (signal.subject != signal.subject[signal.group == "well"][0]).values}
    # A partial coherence is given all the channels that are there.
    is_partial = kind.options.get("quantity") == "partial_coherence"
    signal = signal.isel(channel=slice(None if is_partial else -1), **kept)

    def original():
        whole = case.finish(case.first_level().isel(kept)) if kept else case.fitted
        return whole.isel({unit_dimension(case): [0]})

    return Changed(replace(case, kind=kind, signal=signal).fit, original=original)


def unit_dimension(case):
    return "pair" if "pairs" in case.kind.options else "channel"


CHANGES = [
    another_formula,
    covariate_unit,
    other_levels,
    other_channels_and_subjects,
    signal_unit,
    chunks,
    storage,
    fitted_apart,
    units_selected_first,
]


def answer(fit, kind, name, ask):
    """Return a question's result, or the error with which it is refused."""
    try:
        return QUESTIONS[name].call(fit, ask.term(), ask.at, kind).compute(scheduler="synchronous")
    except xfme.XfmeError as error:
        return error


def questions_for(kind):
    return [name for name, question in QUESTIONS.items() if question.needs in kind.has]


def differences(ours, expected, rtol):
    """Name the variables that differ. Labels may, so the values are compared by position."""
    if set(ours.data_vars) != set(expected.data_vars):
        yield f"the variables are {list(ours.data_vars)}, not {list(expected.data_vars)}"
        return
    for name, values in expected.data_vars.items():
        if values.dtype.kind not in "fiub":
            continue
        own = ours[name].transpose(*values.dims).values
        # A value near zero carries the rounding of those beside it. A small p-value does not.
        size = np.abs(values.values[np.isfinite(values.values)]).max(initial=0)
        atol = 1e-12 if name == "p_value" else rtol * size
        if own.shape != values.shape:
            yield f"{name} has the shape {own.shape}, not {values.shape}"
        elif (off := ~np.isclose(own, values, rtol, atol, equal_nan=True)).any():
            yield f"{name} is {own[off][0]:.9g}, not {values.values[off][0]:.9g}"


def left_to_the_coding(case, ours, expected):
    """List the variables that other columns may change, as docs/limits.md says."""
    if any("depends on the coding" in str(result.remark.values) for result in (ours, expected)):
        assert case.subjects
        assert "pairs" in case.kind.options
        return list(expected)
    if "*" not in case.formula:
        return []
    # Each term has its own runs, degrees of freedom and scatter within runs.
    if case.kind.run > 1:
        return [variable for variable in expected if variable != "estimate"]
    if "groups" in case.kind.options:
        return [variable for variable in expected if variable not in ("estimate", "standard_error")]
    return []


@functools.lru_cache(maxsize=512)
def own_answer(case, name, number):
    """The changes share the answers of a case, which nearly halves their time."""
    return answer(case.fitted, case.kind, name, possible_asks(case, name)[number])


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", KINDS)
@drawn.examples(quick=1, long=2)
@given(seed=st.integers(0, 9999))
@drawn.remarks_silenced()
def test_a_change_leaves_every_answer_as_it_is(kind, change, seed):
    seed = seed + drawn.is_long()  # Hypothesis begins with 0, which the quick profile has tried.
    case = draw_case(kind, seed)
    note(f"the formulas are {case.formula!r} and {case.subject_formula!r}")
    rng = generator(seed, kind, change.__name__)
    changed = change(case, rng)
    try:
        fit = changed.fit()
    except xfme.XfmeError:
        if changed.may_refuse(Ask()):
            return
        raise
    original = changed.original and changed.original()
    faults = []
    for name in questions_for(case.kind):
        asks = possible_asks(case, name)
        numbers = [
            number
            for number, ask in enumerate(asks)
            if changed.about & {*ask.effect, *ask.setting, ask.name}
        ]
        usual = generator(seed, kind, name).integers(len(asks))
        number = pick(rng, numbers) if numbers else usual
        ask = asks[number]
        if original:
            expected = answer(original, case.kind, name, ask)
        else:
            expected = own_answer(case, name, number)
        ours = answer(changed.handed_to(name, fit), case.kind, name, changed.ask(ask))
        if isinstance(expected, xfme.XfmeError):
            if not (isinstance(ours, xfme.XfmeError) and QUESTIONS[name].may_refuse(ask)):
                faults.append(f"{name} of {ask} is refused before the change: {expected}")
            continue
        if not np.isfinite(expected["estimate" if "estimate" in expected else "p_value"]).any():
            faults.append(f"{name} of {ask} has no answer before the change")
        if isinstance(ours, xfme.XfmeError):
            if not changed.may_refuse(ask):
                faults.append(f"{name} of {ask} is refused: {ours}")
            continue
        question = QUESTIONS[name]
        free = left_to_the_coding(case, ours, expected) if changed.recodes else []
        both = (result.drop_vars(free) for result in (changed.undo(ours, ask, question), expected))
        if found := list(differences(*both, max(question.rtol, changed.rtol))):
            faults.append(f"{name} of {ask}: {'; '.join(found)}")
    if faults:
        pytest.fail("\n".join(faults))


@pytest.mark.parametrize("kind", KINDS)
@drawn.remarks_silenced()
def test_replicates_or_subjects_that_are_selected_away_are_not_ignored(kind):
    case = draw_case(kind, 0)
    fit = case.fitted.isel({"session" if case.subjects else "replicate": slice(2, None)})
    for name in questions_for(case.kind):
        result = answer(fit, case.kind, name, possible_asks(case, name)[0])
        assert isinstance(result, xfme.XfmeError), name
