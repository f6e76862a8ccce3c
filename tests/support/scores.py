"""Checks of the kernel's solutions and derivatives."""

import numpy as np

import hlcore
from hlcore import Solver
from hlcore.data._binding import bind
from hlcore.estimation._problem import Problem
from hlcore.kernel._kernel import Kernel
from hlcore.model._parts import link_of

SOLVERS = ["rosenbrock", "rk45", "bdf"]


def assert_solves_to(closed_form, model, times, method, tolerance=2e-6, **options):
    """`closed_form` takes the parameters by name, on their own scales. The first state must follow
    it, and its sensitivities must follow differences of it."""
    solver = hlcore.Solver(method, rtol=1e-10)
    solution = hlcore.solve(model, times, sensitivities=True, solver=solver, **options)
    state = model.observations["y"].predict

    def exact(name=None, shift=0.0):
        parts = model.parameters.items()
        values = {k: link_of(p).inverse(p.on_link_scale + shift * (k == name)) for k, p in parts}
        return np.array([closed_form(t, **values) for t in times])

    size = np.abs(exact()).max()
    np.testing.assert_allclose(solution.states[state][0], exact(), rtol=0, atol=tolerance * size)
    for name in model.parameters:
        np.testing.assert_allclose(
            solution.sensitivities[state][name][0],
            (exact(name, 1e-5) - exact(name, -1e-5)) / 2e-5,
            rtol=10 * tolerance,
            atol=10 * tolerance * size,
            err_msg=name,
        )


def assert_hessian_is_the_gradients_slope(model, data, method="auto"):
    """At the search's tolerance, where only frozen steps can make a difference quotient smooth."""
    loose, tight = (
        Problem(Kernel(*bind(model, data), hlcore.Solver(method, rtol=rtol), 1))
        for rtol in (1e-5, 1e-11)
    )
    locals, subjects = loose.kernel.typical_locals(model), loose.kernel.subjects
    batch = loose.kernel.score(locals, loose.measured, subjects, order=2, with_slope=True)
    sides = [
        [tight.kernel.score(locals + shift, tight.measured, subjects) for shift in (axis, -axis)]
        for axis in 1e-5 * np.eye(locals.shape[1])[: loose.k]
    ]
    for found, of in ((-batch.hessian, "gradient"), (batch.information_slope, "information")):
        right = np.stack([getattr(up, of) - getattr(down, of) for up, down in sides], axis=1) / 2e-5
        np.testing.assert_allclose(found, right, rtol=0, atol=2e-3 * np.abs(right).max())


def scorer(model, data, **solver):
    kernel = Kernel(model, data, Solver(**solver), 1)
    measured = Problem(kernel).measured
    return kernel, lambda locals, subject=kernel.subjects, **options: kernel.score(
        locals, measured, subject, **options
    )


def differenced(function, point, step):
    """The gradient and minus the Hessian, by central differences of values alone."""
    axes = step * np.eye(len(point))
    gradient = np.array([function(point + a) - function(point - a) for a in axes]) / (2 * step)
    corners = [
        [
            function(point + a + b)
            - function(point + a - b)
            - function(point - a + b)
            + function(point - a - b)
            for a in axes
        ]
        for b in axes
    ]
    return gradient, -np.array(corners) / (4 * step**2)
