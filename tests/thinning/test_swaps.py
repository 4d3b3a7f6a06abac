from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from arviz_cv.thinning.swaps import balanced


def chosen(phi, count, seed=0):
    return balanced(phi, np.arange(count), np.random.default_rng(seed), lambda share: None)


def imbalance(phi, rows):
    return np.sum(phi[list(rows)].sum(0) ** 2)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(1, 4), st.integers(0, 100))
def test_swaps_keep_different_draws_and_never_worsen_the_balance(count, features, seed):
    phi = np.random.default_rng(seed).normal(size=(30, features))
    rows = chosen(phi, count, seed)
    assert len(set(rows)) == count
    assert imbalance(phi, rows) <= imbalance(phi, range(count)) + 1e-9


def test_the_choice_is_among_the_best_of_all_subsets():
    phi = np.random.default_rng(1).normal(size=(16, 2))
    every = [imbalance(phi, rows) for rows in combinations(range(16), 5)]
    assert imbalance(phi, chosen(phi, 5)) <= np.quantile(every, 0.02)
