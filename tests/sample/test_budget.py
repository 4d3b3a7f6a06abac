import numpy as np
import pytest

from arviz_cv.sample.budget import ErrorBudget, floored, rival_part


@pytest.mark.parametrize("part", ErrorBudget._fields[1:])
def test_every_part_adds_in_squares(part):
    assert ErrorBudget(3.0, **{part: 4.0}).total == pytest.approx(5)


def test_the_floor_is_a_thousandth_of_the_plain_error():
    error, gain = floored(np.array([0.0, 1e-9, 0.2]), np.full(3, 2.0))
    np.testing.assert_allclose(error, [0.002, 0.002, 0.2])
    np.testing.assert_allclose(gain, [1e6, 1e6, 100])


def test_an_interval_spans_a_rival_that_chance_cannot_explain():
    error = np.ones(3)
    distance = np.array([1.0, 5.0, 500.0])
    total = ErrorBudget(error, rival=rival_part(error, distance)).total
    assert total[0] == 1
    assert (1.96 * total >= distance).all()
