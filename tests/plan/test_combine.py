"""How the chain's estimate and the importance sample's become one."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from arviz_cv.plan.combine import Estimated, combine

PLAIN = Estimated(np.zeros(3), np.ones(3))
ONE = np.zeros(3, dtype=int)


def estimated(values, errors):
    return Estimated(
        *(np.array(each, dtype=float) for each in np.broadcast_arrays(values, errors, ONE)[:2])
    )


def test_one_source_serves_a_whole_variable():
    chain, points = estimated(0.1, [0.05, 0.5, 0.5]), estimated(0.12, 0.1)
    assert combine(PLAIN, chain, points, ONE).used.all()
    assert combine(PLAIN, chain, points, np.arange(3)).used.tolist() == [False, True, True]


def test_an_entry_that_the_points_lack_or_do_worse_on_stays_with_the_chain():
    found = combine(PLAIN, PLAIN, estimated([0.1, np.nan, 0.1], [1e-9, 0.01, 1.5]), ONE)
    assert found.used.tolist() == [True, False, False]
    assert found.error.tolist() == [1e-3, 1, 1]
    assert found.gain.tolist() == [1e6, 1, 1]


def test_a_gap_counts_against_the_draws_only_as_far_as_they_are_excused():
    points = estimated([9, 0.5, 0.5], 0.01)
    doubted = combine(PLAIN, PLAIN, points, ONE, excused=2.0)
    assert doubted.disagree.all()
    assert not doubted.used.any()
    assert doubted.error[0] > 9
    assert combine(PLAIN, PLAIN, points, ONE, excused=4.0).used.all()


def test_rivals_of_like_precision_are_both_spanned():
    found = combine(PLAIN, estimated(0, 0.02), estimated(0.5, 0.01), ONE)
    assert (np.abs(found.value) < 1.96 * found.error).all()
    assert (np.abs(found.value - 0.5) < 1.96 * found.error).all()


@given(st.integers(0, 10_000))
def test_no_error_is_below_that_of_the_estimate_that_is_kept(seed):
    rng = np.random.default_rng(seed)
    chain, points = (estimated(rng.normal(size=3), 10 ** rng.uniform(-3, 0, 3)) for _ in range(2))
    found = combine(PLAIN, chain, points, rng.integers(2, size=3), rng.choice([0, np.inf]))
    kept = np.where(found.used, points, chain)
    assert (found.value == kept[0]).all()
    assert (found.error >= kept[1]).all()
