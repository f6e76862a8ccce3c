"""Points on shifted lattices are unbiased, and more even than independent ones."""

import numpy as np
import pytest
from scipy import stats
from support.models import one_arm, written

import hlcore
from hlcore.estimation.sampling import _importance
from hlcore.estimation.sampling._lattice import even_draws


@pytest.mark.parametrize(("size", "r"), [(1, 1), (7, 2), (64, 3), (96, 8)])
def test_each_point_has_the_right_distribution(size, r):
    uniform, normal = even_draws((4000,), size, r, np.random.default_rng(0))
    columns = np.column_stack([stats.norm.ppf(uniform[:, -1]), normal[:, -1]])
    assert min(stats.kstest(column, "norm").pvalue for column in columns.T) > 1e-3
    for values in (columns, columns**2):
        np.testing.assert_allclose(np.corrcoef(values.T), np.eye(1 + r), atol=0.06)


def test_a_smooth_mean_is_far_less_noisy_than_from_independent_draws():
    uniform, normal = even_draws((2000,), 64, 4, np.random.default_rng(1))
    values = np.exp(-0.1 * (normal**2).sum(axis=-1)) * (1 + uniform)
    assert values.mean() == pytest.approx(1.5 * 1.2**-2, rel=1e-3)
    assert values.mean(axis=1).var() < 0.1 * values.var() / 64


def test_lattices_that_agree_by_chance_do_not_end_the_sampling(monkeypatch):
    rounds = []

    def all_alike(shifts, size, r, generator):
        rounds.append(shifts)
        draws = even_draws((shifts[0], 1), size, r, generator)
        return tuple(np.repeat(each, shifts[1], axis=1) for each in draws)

    monkeypatch.setattr(_importance, "even_draws", all_alike)
    monkeypatch.setattr(_importance, "_DEGREES_OF_FREEDOM", 1e8)  # whose scales are independent
    parameters = {k: {"value": 0.5, "link": "identity", "tau": 1.0} for k in "ab"}
    model = written(None, "a * b + 0 * t", parameters, sigma={"value": 0.05, "fixed": True})
    hlcore.evaluate(model, hlcore.simulate(model, one_arm(30, [0, 1]), seed=1), "saem", seed=1)
    assert len(rounds) > 4
