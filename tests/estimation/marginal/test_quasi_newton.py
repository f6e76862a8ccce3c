"""The step that stays within reach, and the record of the steps."""

import numpy as np
import pytest
from support.models import line, one_arm

import hlcore
from hlcore.estimation.marginal._quasi_newton import step_within_reach


def test_it_is_levenbergs_step_with_the_least_ridge_that_will_do():
    generator, sizes = np.random.default_rng(0), np.array([1, 30, 0.1, 2])
    root = generator.normal(size=(4, 4)) / sizes[:, None]
    information, gradient = root @ root.T, 20 * generator.normal(size=4) / sizes
    ridges = [0, *(1e-7 * 3.0 ** np.arange(40))]
    steps = [np.linalg.solve(information + np.diag(k / sizes**2), gradient) for k in ridges]
    for reach in (0.01 * sizes, sizes, np.full(4, np.inf)):
        right = next(step for step in steps if (abs(step) <= reach).all())
        found = step_within_reach(np.linalg.inv(information), gradient, sizes, reach)
        np.testing.assert_allclose(found, right, rtol=1e-8)


def test_the_history_ends_at_the_estimates():
    model = line(correlated=[["level", "slope"]], correlations={"corr_level_slope": 0.6})
    fit = hlcore.fit(model, hlcore.simulate(model, one_arm(40, range(5)), seed=1), "focei")
    last = fit.history().iloc[-1]
    assert {name: last[name] for name in fit.estimates} == pytest.approx(dict(fit.estimates))
