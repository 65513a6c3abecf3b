"""What holds of every model's answers, on windows of real recordings if `DCDP_DATA` has any."""

import pytest
from cases import CORE, FURTHER, in_child, slow_after_first
from scipy.stats import binom

import dcdp_jax as dcdp
from benchmarks.accuracy.scenarios import answer, draw, is_right
from benchmarks.scoreboard import properties
from benchmarks.series.kinds import KINDS

every_model = pytest.mark.parametrize(
    "model", slow_after_first([*CORE, *FURTHER, "logistic", "poisson"])
)
SEEDS = range(1000, 1012)
# docs/accuracy.md says why this one falls short.
LIMITS = ("share_of_two_far_modes_changes",)


def broken(check, model):
    return [seed for seed in SEEDS if not check(model, seed)]


@every_model
def test_the_order_of_the_columns_changes_nothing(model):
    assert broken(properties.column_order, model) == []


@every_model
def test_a_smaller_false_alarm_gives_no_more_changes(model):
    assert broken(properties.stricter_level, model) == []


@every_model
def test_one_more_row_seldom_changes_the_answer(model):
    assert len(broken(properties.one_more_row, model)) <= binom.ppf(0.95, len(SEEDS), 0.15)


@every_model
def test_a_stronger_change_is_found_too(model):
    """A false alarm beside the change also breaks this."""
    assert len(broken(properties.stronger_change, model)) <= binom.ppf(0.95, len(SEEDS), 0.15)


def test_the_search_settles():
    """Some real windows hold a change that passes only while it is not yet among the changes."""
    for seed in range(2000, 2050):
        _, warned = answer(properties.window("mean", seed)[0][:-1])
        assert dcdp.Status.NOT_SETTLED.message not in warned, seed


@pytest.mark.slow
def test_a_search_that_runs_out_of_rounds_says_so():
    script = """
        import dcdp_jax as dcdp, numpy as np, pytest
        dcdp._pipeline.schedule._ROUNDS = 2
        with pytest.warns(dcdp.DCDPWarning, match="ended before the noise level"):
            for walk in np.random.default_rng(0).standard_normal((30, 300)).cumsum(axis=1):
                dcdp.detect(walk)
    """
    in_child(script)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.xfail(name in LIMITS, reason="a limit", strict=True))
        for name, kind in KINDS.items()
        if kind.part == "guards"
    ],
)
def test_no_guard_hides_or_makes_a_change(name):
    """It fails a kind that falls short of its target by more than chance would at 5%."""
    kind = KINDS[name]
    trials = 20 // kind.cost
    right = sum(is_right(draw(name, seed)) for seed in range(1000, 1000 + trials))
    assert right >= binom.ppf(0.05, trials, kind.target)
