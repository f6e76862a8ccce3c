"""Likelihoods, gradients, Hessian blocks and the block solve, against independent answers."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.models import PAPER_TRUTH, written
from support.scores import differenced, scorer
from support.systems import hiv_by_scipy
from support.trials import paper_trial

import hlcore
from hlcore import Solver
from hlcore.data._rows import take_rows
from hlcore.kernel._arrow import eliminate
from hlcore.kernel.equations import _codes


@pytest.mark.parametrize("method", ["rosenbrock", "rk45", "bdf"])
def test_hiv_gradient_and_hessian_block_against_scipy(method):
    data = take_rows(paper_trial(), np.arange(30))
    model = PAPER_TRUTH.with_fixed("sigma_rna", fixed=False)
    kernel, score = scorer(model, data, method=method, rtol=1e-8)
    names = ["lambda", "mu_Tstar", "pi", "gamma", "beta1"]

    def loglik(x):
        target, infected, virus = hiv_by_scipy(
            model.values | dict(zip(names, x, strict=False)), data.time[::3]
        )
        means = np.column_stack([np.log10(virus), (target + infected) ** 0.25, infected**0.25])
        return stats.norm.logpdf(data.value.reshape(-1, 3), means, [np.exp(x[5]), 0.5, 0.5]).sum()

    locals = kernel.typical_locals(model)
    batch, (gradient, hessian) = score(locals, order=2), differenced(loglik, locals[0, :6], 5e-4)
    assert batch.loglik[0] == pytest.approx(loglik(locals[0, :6]), abs=1e-5)
    np.testing.assert_allclose(batch.gradient[0], gradient, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(batch.hessian[0], hessian, atol=2e-5 * np.abs(hessian).max())


def test_every_kind_of_censoring_under_a_combined_error():
    model = written(None, "a * exp(-k * t)", {"a": 10, "k": 0.3}, sigma=0.3, proportional=0.2)
    frame = pd.DataFrame(
        {"id": 1, "time": range(6), "value": [9, 8, 5, 3, 2, 3.1], "cens": [0, -1, 1, 1, -1, 0]}
    )
    frame["limit"] = [np.nan, np.nan, np.nan, 2.5, 4, np.nan]
    kernel, score = scorer(model, hlcore.read_data(frame, model))

    def loglik(x):
        a, k, sigma, proportional = np.exp(x)
        mean = a * np.exp(-k * np.arange(6))
        law = [stats.norm(m, np.hypot(sigma, proportional * m)) for m in mean]
        intervals = (law[3].cdf(3) - law[3].cdf(2.5)) * (law[4].cdf(4) - law[4].cdf(2))
        return (
            law[0].logpdf(9)
            + law[1].logsf(8)
            + law[2].logcdf(5)
            + np.log(intervals)
            + law[5].logpdf(3.1)
        )

    locals = kernel.typical_locals(model)
    batch, (gradient, hessian) = score(locals, order=2), differenced(loglik, locals[0], 1e-4)
    assert batch.loglik[0] == pytest.approx(loglik(locals[0]), abs=1e-12)
    np.testing.assert_allclose(batch.gradient[0], gradient, rtol=1e-6)
    np.testing.assert_allclose(batch.hessian[0], hessian, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("z", [-1e4, -200, -38, -30.5, -29.5, -5, 0, 5, 38, 1e3])
@pytest.mark.parametrize("side", [1, -1])
def test_censoring_far_into_the_tail(z, side):
    model = written(
        None, "a", {"a": {"value": 0.0, "link": "identity"}}, sigma={"value": 1, "fixed": True}
    )
    frame = pd.DataFrame({"id": [1], "time": 0, "value": side * z, "censored": side})
    kernel, score = scorer(model, hlcore.read_data(frame, model))
    batch = score(kernel.typical_locals(model))
    assert batch.loglik[0] == pytest.approx(stats.norm.logcdf(z), rel=1e-13, abs=1e-300)
    assert batch.gradient[0, 0] == pytest.approx(
        -side * np.exp(stats.norm.logpdf(z) - stats.norm.logcdf(z)), rel=1e-7, abs=1e-300
    )


def scattered(kernel):
    locals = kernel.typical_locals(kernel.model)
    locals[:, kernel.random_locals] += np.random.default_rng(0).normal(0, 0.15, (len(locals), 3))
    return locals


@pytest.mark.parametrize("method", ["rosenbrock", "rk45", "bdf"])
@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
def test_every_instruction_set_gives_the_same_answer(instruction_set, method):
    batches = []
    for name in ("baseline", instruction_set):
        kernel, score = scorer(
            PAPER_TRUTH, paper_trial(subjects=21), method=method, instruction_set=name, rtol=1e-9
        )
        batches.append(score(scattered(kernel), order=2))
    for answer, tolerance in (("loglik", 1e-9), ("gradient", 1e-7), ("hessian", 1e-5)):
        first, second = (getattr(batch, answer) for batch in batches)
        np.testing.assert_allclose(second, first, atol=tolerance * np.abs(first).max())


@pytest.mark.parametrize("instruction_set", hlcore.instruction_sets())
def test_a_whole_fit_on_every_instruction_set(instruction_set):
    fit = hlcore.fit(PAPER_TRUTH, paper_trial(), solver=Solver(instruction_set=instruction_set))
    assert fit.estimates == pytest.approx(
        hlcore.fit(PAPER_TRUTH, paper_trial()).estimates, abs=1e-8
    )


@pytest.mark.parametrize("method", ["auto", "rk45", "bdf"])
def test_a_subject_does_not_depend_on_its_neighbours(method):
    design = replace(hlcore.library_design("hiv").with_size(19), dropout=0.6)
    model = hlcore.library_model("hiv")
    kernel, score = scorer(model, hlcore.simulate(model, design, seed=1), method=method)
    locals = scattered(kernel)
    locals[4, 0] = -5  # has no equilibrium
    together = score(locals, order=2)
    assert np.count_nonzero(together.status) == 1
    for subject in kernel.subjects:
        alone = score(locals[subject], np.array([subject]), order=2)
        np.testing.assert_array_equal(alone.hessian[0], together.hessian[subject])
        np.testing.assert_array_equal(alone.loglik[0], together.loglik[subject])


@pytest.mark.parametrize("subjects", [7, 2100])
def test_the_block_solve_against_a_dense_one(subjects):
    generator, (k, q, r) = np.random.default_rng(0), (4, 5, 2 if subjects < 100 else 1)
    local_of, design = (
        np.array([0, 1, 1, 2, 3], dtype=np.int32),
        generator.normal(size=(subjects, q)),
    )
    loading, u, gradient, root = (
        generator.normal(size=shape)
        for shape in ((k, r), (subjects, r), (subjects, k), (subjects, k, k))
    )
    information, damping = root @ root.transpose(0, 2, 1), generator.random(subjects)
    hessian, has_unit = information + np.diag(generator.random(k)), np.arange(k) > 0
    diagonals = damping[:, None] * (np.einsum("nkk->nk", information) + has_unit)
    dense, side = np.diag(np.append(np.zeros(q), np.ones(subjects * r))), np.append(np.zeros(q), -u)
    for i in range(subjects):
        moves, index = (
            np.hstack([np.eye(k)[:, local_of] * design[i], loading]),
            np.append(np.arange(q), q + i * r + np.arange(r)),
        )
        dense[np.ix_(index, index)] += moves.T @ (hessian[i] + np.diag(diagonals[i])) @ moves
        side[index] += moves.T @ gradient[i]
    state = SimpleNamespace(
        problem=SimpleNamespace(has_unit=has_unit),
        exact=True,
        locals=None,
        loglik=None,
        u=u[None],
        loading=loading[None],
        gradient=gradient,
        information=information,
        hessian=hessian,
        damping=damping,
    )
    system = eliminate(state, local_of, design, damped=True, with_u=True, threads=1)
    theta = np.linalg.solve(system.schur[0], system.reduced_gradient[0])
    step = np.append(theta, system.own_step[0] - system.response[0] @ theta)
    np.testing.assert_allclose(step, np.linalg.solve(dense, side), rtol=1e-8, atol=1e-10)
    assert system.own_gain.sum() + system.reduced_gradient[0] @ theta == pytest.approx(side @ step)


def test_python_has_a_meaning_for_each_of_the_kernels_codes():
    assert set(_codes.STATUSES) == {"ok", *_codes.CAUSES}
    assert set(_codes.LINK_NAMES) == set(hlcore.model._scales.LINKS)
    assert set(_codes.ROUTE_SETTINGS) == set(hlcore.model._parts.DOSE_SETTINGS)
