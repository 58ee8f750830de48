"""What must hold for any cycle."""

import attrs
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lifecycle as lc
from lifecycle.analysis.options.orderings import Orderings
from lifecycle.engine.batch import Batch
from tests import strategies as random
from tests.reference import Year
from tests.strategies import cycle_of, cycles, states


def totals(cycle, state):
    return state if len(cycle.stages) == 1 else state.sum(axis=-1)


@given(cycles())
def test_the_year_matches_scipy(cycle):
    starts = states(cycle, 3)
    year = cycle.compile()
    for start, end, harvested in zip(starts, year(starts), year.trace(starts).yield_):
        expected = Year(cycle, start)
        assert_allclose(end, expected.n, rtol=1e-8, atol=1e-6)
        assert harvested == pytest.approx(sum(expected.yields.values()), rel=1e-8, abs=1e-6)


@given(cycles())
def test_no_stage_goes_negative_and_animals_are_accounted_for(cycle):
    before = np.concatenate([0 * states(cycle, 1), states(cycle), 30 * states(cycle, 2)])
    trace, events = cycle.compile().trace(before), {event.name: event for event in cycle.events}
    assert all((state >= 0).all() for state in trace.after.values())
    for name in cycle.order:
        inside = [event for event in cycle.events if name in (event.name, event.during)]
        lost = totals(cycle, before) - totals(cycle, trace.after[name])
        killed = sum(trace.killed.get(event.name, 0) for event in inside)
        if events[name].type == "harvest":
            assert_allclose(lost, killed, rtol=1e-10, atol=1e-9)
        elif all(event.type != "birth" for event in inside):
            assert (lost >= killed * (1 - 1e-9) - 1e-9).all()
        if events[name].type == "transition" and (events[name].plus_group or events[name].moves):
            assert_allclose(lost, 0, atol=1e-9)
        before = trace.after[name]


def one_sided_differences(function, step):
    """Second-order differences from each side. They disagree at a kink."""
    here = function(0)
    return [(4 * function(h) - function(2 * h) - 3 * here) / (2 * h) for h in (step, -step)]


def assert_slopes(exact, function, step, scale):
    above, below = one_sided_differences(function, step)
    smooth = np.isclose(above, below, rtol=1e-5, atol=1e-6 * scale)
    assert smooth.mean() > 0.3
    assert_allclose(exact[smooth], above[smooth], rtol=2e-5, atol=2e-6 * scale)


@given(cycles())
def test_jacobians_match_finite_differences(cycle):
    year, start = cycle.compile(), states(cycle)
    slopes = year.jacobian(start)
    if len(cycle.stages) == 1:
        assert_slopes(slopes, lambda h: year(start + h), 1e-2, 1)
    else:
        for stage, unit in enumerate(np.eye(len(cycle.stages))):
            assert_slopes(slopes[..., stage], lambda h, unit=unit: year(start + h * unit), 1e-3 * start.min(), 1)
    assert_slopes(year.parameter_jacobian(start)["p"], lambda h: year(start, {"p": 1 + h}), 1e-5, 1000)


@given(cycles(most_stages=1))
def test_the_slope_at_zero_is_the_one_sided_limit(cycle):
    year = cycle.compile()
    assert year.jacobian(0) == pytest.approx(year(1e-9) / 1e-9, rel=1e-6, abs=1e-8)


@given(st.data(), random.stage_names(2))
def test_a_narrowing_window_tends_to_the_pulse(data, stages):
    season = lc.Mortality("winter", rate=data.draw(random.by_stage(random.hazards(), stages)))
    hunt = data.draw(random.harvests("hunt", stages, during="winter", at=0.3))
    pulse = cycle_of([season, hunt], stages)
    start = states(pulse)
    expected = pulse.compile().trace(start)
    for width in (1e-4, 1e-10, 0):
        window = attrs.evolve(hunt, at=None, window=(0.3, 0.3 + width))
        found = cycle_of([season, window], stages).compile().trace(start)
        allowed = 2500 * (10 * width + 1e-9)
        assert_allclose(found.after["winter"], expected.after["winter"], rtol=0, atol=allowed)
        assert_allclose(found.yield_, expected.yield_, rtol=0, atol=allowed)


@given(st.data(), random.stage_names(), random.amounts(0.05, 0.95), random.amounts(0, 1))
def test_cutting_a_season_without_memory_changes_nothing(data, stages, cut, amount):
    rate = data.draw(random.by_stage(random.hazards(memory=False), stages))
    rule, scale = data.draw(st.sampled_from([("effort", 1), ("quota", 200)]))

    def season(name, share):
        hunt = lc.Harvest(f"{name} hunt", during=name, **{rule: share * amount * scale})
        return [lc.Mortality(name, rate=rate, duration=share), hunt]

    whole, halves = cycle_of(season("all", 1), stages), cycle_of(season("a", cut) + season("b", 1 - cut), stages)
    first, second = (cycle.compile().trace(states(whole)) for cycle in (whole, halves))
    assert_allclose(first.after["all"], second.after["b"], rtol=1e-8, atol=1e-8)
    assert_allclose(first.yield_, second.yield_, rtol=1e-8, atol=1e-8)


@settings(max_examples=25)
@given(cycles(integrated=False))
def test_rotation_keeps_multipliers_and_yield(cycle):
    analysis = lc.analyze(cycle)
    assume(analysis.equilibria[-1].total > 1e-3 and not analysis.equilibria[-1].kink)
    equilibrium = analysis.equilibria[-1]
    start = np.array(list(equilibrium.state.values())).squeeze()
    moved = cycle.compile().trace(start).after[cycle.order[0]]
    rotated = cycle.reorder(*cycle.order[1:], cycle.order[0]).compile()
    assert_allclose(rotated(moved), moved, rtol=1e-8, atol=1e-8)
    assert rotated.trace(moved).yield_ == pytest.approx(equilibrium.yield_, rel=1e-8, abs=1e-8)
    # Characteristic polynomials are compared, since they stay accurate where eigenvalues coincide.
    assert_allclose(np.poly(np.atleast_2d(rotated.jacobian(moved))), np.poly(equilibrium.multipliers), atol=1e-6)


@settings(max_examples=25)
@given(cycles(most_events=5, integrated=False))
@pytest.mark.filterwarnings("ignore::lifecycle.BiologyWarning")
def test_orders_of_one_group_have_one_map(cycle):
    maps = {}
    for row in lc.orders(cycle, metrics=["growth_rate"]).rows:
        found = cycle.reorder(row["order"]).compile()(states(cycle))
        assert_allclose(found, maps.setdefault(row["group"], found), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("runner", ["numpy", "native"])
def test_the_growth_index_goes_on_below_minus_one_by_the_unmet_quota(monkeypatch, runner):
    if runner == "native":
        pytest.importorskip("llvmlite")
    monkeypatch.setenv("LIFECYCLE_RUNNER", runner)
    events = [lc.Birth("B", factor="r"), lc.Harvest("H", quota=100), lc.Mortality("M", survival=0.5)]
    orders = np.array([[0, 1, 2], [1, 0, 2]])
    batch = Batch.of(lc.Cycle(events, parameters={"r": 1}), {"r": np.array([4.0, 6.0])}, orders=orders)
    # From 10, 50 and 300: B,H,M leaves 0 (60 short), 50 and 550; H,B,M leaves 0 (90 and 50 short) and 600.
    expected = [[-1.6, 0, 250 / 850], [-1.9, -1.5, 300 / 900]]
    assert_allclose(batch.scan(np.array([[10.0, 50, 300]]), "growth")[0][0], expected, atol=1e-15)


@given(cycles(integrated=False))
def test_lanes_with_their_own_orders_match_the_reordered_cycle(cycle):
    orders = Orderings(cycle).every()
    batch, start = Batch.of(cycle, orders=orders), states(cycle, 3).reshape(3, -1).T
    scanned, harvested = batch.scan(start, "next", "yield")
    slopes = batch.jacobian(np.repeat(start[:, 1:2], len(orders), axis=1))[1]
    for lane, order in enumerate(orders):
        single = Batch.of(cycle.reorder([cycle.order[index] for index in order]))
        assert_allclose(scanned[:, lane], single(start), rtol=1e-10, atol=1e-10)
        assert_allclose(harvested[:, lane], single.evaluate(start, "yield")[0], rtol=1e-10, atol=1e-10)
        assert_allclose(slopes[lane], single.jacobian(start[:, 1:2])[1][0], rtol=1e-9, atol=1e-10)


@settings(max_examples=25)
@given(cycles(most_stages=2, integrated=False), st.sampled_from([1e-6, 0.37, 1e12]))
def test_rescaling_units_rescales_equilibria(cycle, scale):
    first, second = (lc.analyze(cycle.with_parameters(K=k)) for k in (1000, scale))
    assume(not any("neutral" in note for note in first.notes + second.notes))
    assert_allclose([e.total / 1000 for e in first.equilibria], [e.total / scale for e in second.equilibria], rtol=1e-6)
    assert [e.stability for e in first.equilibria] == [e.stability for e in second.equilibria]


@given(cycles())
def test_toml_round_trips(tmp_path_factory, cycle):
    path = tmp_path_factory.mktemp("specs") / "cycle.toml"
    text = lc.dump(cycle, path)
    assert lc.load(path) == cycle
    assert lc.dump(lc.load(path)) == text
