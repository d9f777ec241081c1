"""Whatever happens to a study and its store, the fit is a fresh one, and a reader is not misled.

`--hypothesis-profile long` tries longer histories, and other ones in each run.
"""

import contextlib
import itertools
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
import xarray as xr
import zarr
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from labs import run
from storage import failing_after, mock_s3, session

import xfme
from xfme._stores.target import Target

IS_LONG = settings.default is settings.get_profile("long")
MEMORY = 2 * 24 * 64 * 8 * 4  # two units of 24 trials
NAMES = st.sampled_from(["s0", "s3", "s5", "s10"])
SESSIONS = st.builds(
    session,
    st.integers(0, 99),
    st.sampled_from([16, 24, 12]),
    st.sampled_from(["abc", "cd", "b", "xa"]),
    st.sampled_from(["uvw", "uv", "uvwx", "tuv"]),
)
OPTIONS = st.sampled_from(
    [
        {},
        {"predict": False},
        {"groups": "run"},
        {"memory": MEMORY // 4},
        {"correlation": "factor", "rank": 1},
    ]
)
ONE_OF = st.integers(0, 10**6)


class Study(RuleBasedStateMachine):
    def __init__(self, make_target):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.target, self.storage = make_target(self.folder)
        self.sessions = {}
        self.unreadable = set()  # sessions whose files are damaged, but whose results are stored
        self.stored = None  # the fit of the last run that ended
        self.is_behind = False  # whether a run has failed since
        self.readers = []

    def teardown(self):
        shutil.rmtree(self.folder)

    def put(self, name, x):
        self.sessions[name] = x
        self.unreadable.discard(name)
        x.to_netcdf(self.folder / "new")
        os.replace(self.folder / "new", self.folder / f"{name}.nc")

    def pick(self, number, names=None):
        names = sorted(self.sessions if names is None else names)
        return names[number % len(names)]

    def fresh(self):
        tree = xr.DataTree.from_dict({name: x.to_dataset() for name, x in self.sessions.items()})
        return tree.fme.fit(**self.options)

    def open(self):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* could not be fitted")
            return xfme.open_fit(self.target, storage_options=self.storage)

    def attempt(self):
        """Update, and return whether that ended. It must not if it would lose a stored result."""
        source = self.folder / "*.nc"
        refusal = pytest.raises(xfme.XfmeError, match=r"would lose|earlier result is kept")
        with (
            warnings.catch_warnings(record=True, action="always") as said,
            refusal if self.unreadable else contextlib.nullcontext() as refused,
        ):
            run(source, self.target, update=True, storage_options=self.storage, **self.options)
        if refused and "would lose" in str(refused.value):
            return False
        if self.stored is not None and not self.is_behind:
            for name in set(self.stored.session.values) - set(self.sessions):
                assert any(repr(name) in str(warning.message) for warning in said)
        return True

    def update(self, again=False):
        while not self.attempt() or (again and not self.attempt()):
            for name in list(self.unreadable):
                self.put(name, self.sessions[name])
        self.is_behind = False
        self.stored = self.open().load()
        fresh = self.fresh()
        xr.testing.assert_allclose(self.stored, fresh, rtol=1e-5, atol=1e-6)
        assert self.stored.attrs.items() >= fresh.attrs.items()
        store = Target.of(self.target, self.storage).store
        plain = xr.open_zarr(store, chunks=None).sel(session=fresh.session, channel=fresh.channel)
        xr.testing.assert_equal(
            plain[["status", "population"]], self.stored[["status", "population"]]
        )
        self.readers = [*self.readers[-1:], (self.open(), self.stored)]

    @initialize(options=OPTIONS)
    def begin(self, options):
        self.options = {"formula": "cond", "memory": MEMORY} | options
        for number in (2, 4, 5):
            self.put(f"s{number}", session(number, levels="uvw"))
        self.update()

    @rule(name=NAMES, x=SESSIONS)
    def add_or_change(self, name, x):
        self.put(name, x)
        self.update()

    @precondition(lambda self: len(self.sessions) > 1)
    @rule(number=ONE_OF)
    def remove(self, number):
        del self.sessions[name := self.pick(number)]
        self.unreadable.discard(name)
        (self.folder / f"{name}.nc").unlink()
        self.update()

    @precondition(lambda self: self.sessions.keys() - self.unreadable)
    @rule(number=ONE_OF, new=NAMES)
    def rename(self, number, new):
        name = self.pick(number, self.sessions.keys() - self.unreadable)
        self.sessions[new] = self.sessions.pop(name)
        self.unreadable.discard(new)
        os.replace(self.folder / f"{name}.nc", self.folder / f"{new}.nc")
        self.update()

    @precondition(lambda self: not self.is_behind)
    @rule(number=ONE_OF)
    def damage_a_source(self, number):
        self.unreadable.add(name := self.pick(number))
        (self.folder / f"{name}.nc").write_bytes(b"damaged")
        self.update()

    @rule(number=ONE_OF, is_lost=st.booleans())
    def damage_the_store(self, number, is_lost):
        target = Target.of(self.target, self.storage)
        array = self.pick(number, ["status", "gls_estimate", "valid", "predicted", "session"])
        if keys := target.keys(array):
            key = self.pick(number // 5, keys)
            target.remove([key]) if is_lost else target.write({key: target.read(key)[::-1]})
        self.readers_are_not_misled()
        self.update(again=self.is_behind or bool(self.unreadable))

    @precondition(lambda self: not self.unreadable)
    @rule(name=NAMES, x=SESSIONS, count=st.integers(0, 200))
    def fail_a_write(self, name, x, count):
        self.put(name, x)
        self.is_behind = True
        with failing_after(count, self.target), contextlib.suppress(OSError):
            self.attempt()
        if not Target.of(self.target, self.storage).attrs()["complete"]:
            with pytest.raises(xfme.XfmeError, match="unfinished"):
                self.open()
            return
        found = self.open().load()
        if not found.identical(self.stored):
            xr.testing.assert_allclose(found, self.fresh(), rtol=1e-5, atol=1e-6)
            self.stored = found

    @invariant()
    def readers_are_not_misled(self):
        for reader, own in self.readers:
            for name in {"population", "status", "predicted"} & set(own):
                with contextlib.suppress(xfme.XfmeError):
                    xr.testing.assert_identical(reader[name].compute(), own[name])


def check(make_target, examples, steps):
    chosen = settings(
        max_examples=examples * (5 if IS_LONG else 1),
        stateful_step_count=steps * (3 if IS_LONG else 1),
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Study(make_target), settings=chosen)


@pytest.mark.parametrize("kind", ["folder", "store"])
def test_any_history_ends_as_a_fresh_fit(kind):
    targets = {
        "folder": lambda folder: folder / "fit.zarr",
        "store": lambda _: zarr.storage.MemoryStore(),
    }
    check(lambda folder: (targets[kind](folder), None), examples=2, steps=4)


def test_any_history_on_s3_ends_as_a_fresh_fit():
    numbers = itertools.count()
    with mock_s3() as (bucket, options):
        check(lambda _: (f"{bucket}/{next(numbers)}.zarr", options), examples=1, steps=2)
