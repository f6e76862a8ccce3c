"""The step that stays within reach."""

import numpy as np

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
