"""The two runners on random cycles and on the bundled ones."""

import numpy as np
import pytest
from hypothesis import given, settings

import lifecycle as lc
from lifecycle.analysis.options.orderings import Orderings
from lifecycle.engine import iterate
from lifecycle.engine.batch import Batch
from tests.strategies import cycles

pytestmark = pytest.mark.filterwarnings("ignore::lifecycle.BiologyWarning")


def starts(batch):
    """From empty to crowded."""
    totals = np.append(0, np.geomspace(1, 1e4, batch.lanes - 1))
    return totals * np.random.default_rng(0).dirichlet(np.full(batch.size, 2), batch.lanes).T


def assert_close(expected, found, rtol):
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(other, one, rtol=rtol, atol=rtol)


def assert_same_year(both, batch, rtol):
    expected, found = both(lambda: batch.evaluate(starts(batch), "next", "census", "yield", "shortfall"))
    assert_close(expected, found, rtol)
    assert np.array_equal(expected[0].any(axis=0), found[0].any(axis=0))  # the same lanes die out


@settings(max_examples=15)
@given(cycles(integrated=False))
def test_one_year(both, cycle):
    assert_same_year(both, Batch.of(cycle, {"p": np.linspace(0.5, 1.5, 37)}, census=cycle.order[0]), 1e-9)


@settings(max_examples=6)
@given(cycles(most_stages=2, most_events=2).filter(lambda cycle: Batch.of(cycle).integrated))
def test_one_year_with_solvers(both, cycle):
    assert_same_year(both, Batch.of(cycle, {"p": np.linspace(0.5, 1.5, 19)}), 1e-8)


@settings(max_examples=8)
@given(cycles(most_stages=2, with_seasons=False))
def test_orders_with_derivatives_and_scans(both, cycle):
    orders = np.tile(Orderings(cycle).every(), (7, 1))
    batch = Batch.of(cycle, {"p": np.linspace(0.5, 1.5, len(orders))}, orders=orders, census=cycle.order[0])
    n = starts(batch)

    def ask():
        values, slopes = batch.push(n, np.ones_like(n), "census", "yield", parameters={"p": 2.0})
        formulas = batch.push(n, np.ones_like(n), "total", parameters={"p": 2.0})[1]
        return [*values, *slopes, *formulas, *batch.scan(n[:, :5], "next"), *batch.scan(n[:, 1:5], "growth")]

    assert_close(*both(ask), 1e-9)


@settings(max_examples=8)
@given(cycles(most_stages=2, most_events=3, integrated=False))
def test_sums_monodromy(both, cycle):
    batch = Batch.of(cycle, {"p": np.linspace(0.5, 1.5, 20)})
    years = np.arange(20) % 9  # too few for chaos to magnify rounding

    def ask():
        run = iterate.tally(batch, starts(batch), years)
        return run.state, run.total + years * run.shift, run.yield_

    assert_close(*both(ask), 1e-7)


@pytest.mark.parametrize("events", [2, 13, 17, 60])
def test_long_orders_are_unpacked_exactly(both, events):
    steps = [lc.Birth(f"b{i}", recruits=i + 1) if i % 2 else lc.Birth(f"b{i}", factor=1 + i / 9) for i in range(events)]
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(events, dtype=np.uint8), (50, 1)), axis=1)
    batch = Batch.of(lc.Cycle(steps), orders=orders)
    assert np.array_equal(*both(lambda: batch(np.ones((1, 50)))))


@pytest.mark.parametrize(
    ("name", "vary"),
    [
        ("sequence", {"beta": [0.1, 2, 3.5, 3.85, 4.6], "order": None}),
        ("window-beverton-holt", {"H": [0, 1500, 9000], "T2": [0, 0.5, 1]}),
    ],
)
def test_sweeps(both, spec, name, vary):
    metrics = ["equilibrium", "spectral_radius", "mean", "cv", "yield"]
    expected, found = both(lambda: lc.sweep(spec(name), vary=vary, metrics=metrics, burn_in=300, years=100).to_frame())
    assert found["status"].equals(expected["status"])
    np.testing.assert_allclose(found[metrics], expected[metrics], rtol=1e-9, atol=1e-11)


def test_arithmetic_is_the_same_to_the_last_digit_even_in_chaos(both, spec):
    vary = {"beta": np.linspace(4, 4.39, 50)}
    expected, found = both(lambda: lc.sweep(spec("sequence"), vary=vary, metrics=["mean", "cv"]).to_dict())
    assert found == expected


def test_extinct_unbounded_and_undefined_orbits_are_told_apart(both):
    cycle = lc.Cycle([lc.Birth("b", factor="r + sqrt(top - N)*1e-160")], parameters={"r": 1, "top": 1e300}, initial=1)
    vary = {"r": [0.1, 1.2], "top": [1e3, 1e300]}
    for frame in both(lambda: lc.sweep(cycle, vary=vary, metrics=["mean"]).to_frame()):
        assert frame["status"].tolist() == ["ok", "ok", "undefined along the orbit", "unbounded"]
        assert frame["mean"][:2].tolist() == [0, 0]


def test_asking_for_lyapunov_does_not_revive_a_dead_population(both, spec):
    asked = {"vary": {"beta": [4.6, 5]}, "metrics": ["mean", "lyapunov"], "burn_in": 0}
    plain = lc.sweep(spec("sequence"), **asked | {"metrics": ["mean"]}).to_frame()["mean"]
    for frame in both(lambda: lc.sweep(spec("sequence"), **asked).to_frame()):
        np.testing.assert_allclose(frame["mean"], plain, rtol=1e-9)


def test_an_untraced_function_and_many_stages_stay_with_numpy(both):
    untraced = lc.Cycle([lc.Birth("b", factor=lambda N: 2 if N < 100 else 0.5)])
    wide = lc.Cycle([lc.Birth("b", factor="2/(1 + N)")], stages=[f"age{i}" for i in range(100)])
    for batch in map(Batch.of, (untraced, wide)):
        assert both(lambda batch=batch: batch.expect(1e12, "next")) == [False, False]
        assert np.array_equal(*both(lambda batch=batch: iterate.advance(batch, np.ones((batch.size, 3)), 9)))


def test_a_search_shared_between_threads_matches_the_closed_form(spec, monkeypatch):
    """With the hunt before the winter, N = λ (N - H) / (1 + μ (N - H)), a quadratic in N - H."""
    quotas, answers = np.linspace(1, 5000, 25_000), []
    for threads in ("1", "2"):
        monkeypatch.setenv("LIFECYCLE_THREADS", threads)
        found = lc.sweep(spec("window-beverton-holt"), vary={"H": quotas}, metrics=["equilibrium"])
        answers.append(found.to_frame()["equilibrium"])
    middle = 5 - 1 - 4e-4 * quotas
    square = middle**2 - 4 * 4e-4 * quotas
    expected = np.where(square > 0, quotas + (middle + np.sqrt(abs(square))) / (2 * 4e-4), 0)
    np.testing.assert_allclose(answers[0], expected, rtol=1e-9)
    assert np.array_equal(*answers)


def test_the_jacobian_of_many_years_is_the_product_of_each_years(both, spec):
    batch, periods = Batch.of(spec("flour-beetle"), {"b": [3, 5, 7, 9]}), np.array([1, 30, 9, 12])
    start = np.full((3, 4), 50.0)
    n, expected = start, np.tile(np.eye(3), (4, 1, 1))
    for year in range(30):
        following, slopes = batch.jacobian(n)
        n = np.where(year < periods, following, n)
        expected = np.where((year < periods)[:, None, None], slopes @ expected, expected)
    for found in both(lambda: iterate.monodromy(batch, start, periods)):
        assert_close((n, expected), found, 1e-8)
