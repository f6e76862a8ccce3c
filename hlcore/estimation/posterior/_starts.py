"""Where the chains start: apart, around each rough optimum that may hold part of the posterior."""

from collections.abc import Sequence

import numpy as np

from hlcore._arrays import Array, squared
from hlcore._errors import ModelError
from hlcore.estimation._modes import find_modes
from hlcore.estimation._optimum import Optimum
from hlcore.estimation._start import move_into_region
from hlcore.estimation._state import State
from hlcore.estimation.posterior._density import JointDensity, Point, guide_of
from hlcore.estimation.posterior._hamiltonian import Metric
from hlcore.estimation.posterior._labels import Labels
from hlcore.estimation.posterior._population import Population
from hlcore.estimation.posterior._sampler import PosteriorSampler
from hlcore.estimation.sampling._chains import loosest_tolerance
from hlcore.estimation.sampling._target import Target

_PROBE = 1e-3  # of a coordinate's size, across which the gradient is differenced
_HALVINGS = 12  # of the way to a start that cannot be solved


def started(
    population: Population,
    rough: Optimum,
    others: Sequence[Optimum],
    generator: np.random.Generator,
) -> PosteriorSampler:
    """`rough` is the best optimum, and gives the sampler its first shape."""
    problem, tuning = population.problem, population.problem.tuning.posterior
    rivals = [k for k in others if k is not rough and k.height > rough.height - tuning.rivalry]
    rivals.sort(key=lambda k: -squared((k.position.theta - rough.position.theta) / problem.size))
    if problem.model.classes:  # another optimum may be this one with its labels swapped
        rivals = []
    optima = [rough, *rivals[: tuning.chains - 1]]  # the furthest, as many are the same optimum
    centres, states = zip(*(_settled(population, each) for each in optima), strict=True)
    best = states[0]
    target = Target(
        problem, np.arange(problem.n), best.theta[0], best.loading[0, problem.random_locals]
    )
    allowed = tuning.tolerance_error / np.sqrt(problem.n)
    problem.search_rtol = loosest_tolerance(target, best.u[0, :, None], allowed)
    guide = guide_of(problem, best.locals[0], best.gradient[0], best.information[0])
    density = JointDensity(population, guide)
    centre = density.position_of(np.array(centres), np.stack([k.u[0] for k in states], axis=1))
    metric = Metric(_first_root(density, centre[0]))
    centre = centre[np.arange(tuning.chains) % len(centre)]
    shifts = metric.velocity(generator.standard_normal(centre.shape))
    shifts[:, : density.p] *= tuning.start_spread
    labels = Labels(problem, best.locals[0]) if problem.model.classes else None
    return PosteriorSampler(density, _near(density, centre, shifts), metric, generator, labels)


def _settled(population: Population, optimum: Optimum) -> tuple[Array, State]:
    """The coordinates, and every subject at its mode there."""
    problem, model = population.problem, population.problem.model
    estimates = model.values | optimum.estimates
    for name, size in problem.spread_sizes.items():
        least = min(problem.tuning.sampler.least_tau * size, model.values[name])
        estimates[name] = max(estimates[name], least)
    for each in (estimates, model.values):
        coordinates = population.coordinates(np.array([each[k] for k in population.names]))
        values = population.at(coordinates[None])
        u = np.linalg.solve(values.factor[0], optimum.position.random_effects.T).T
        state = State.at(problem, values.theta, values.factor[0], u[None]).evaluated()
        if move_into_region(state):
            break
    else:
        raise ModelError("The model cannot be solved at any start that the priors allow.")
    if problem.r:
        find_modes(state, 0.1, 100)
    return coordinates, state


def _first_root(density: JointDensity, centre: Array) -> Array:
    """From the curvature by the population's coordinates, of which there is at least that of a
    prior with an SD of one size."""
    population, p = density.population, density.p
    sizes = np.ones(p)
    is_plain = population.at(centre[None, :p]).estimates[0] == centre[:p]
    sizes[: population.q] = np.where(is_plain[: population.q], density.problem.size, 1)
    shifts = _PROBE * sizes[:, None] * np.eye(p, len(centre))
    ahead, behind = (density(centre + k).gradient[:, :p] * sizes for k in (shifts, -shifts))
    curvature = np.nan_to_num((behind - ahead) / (2 * _PROBE), posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    return sizes[:, None] * vectors / np.sqrt(np.abs(values) + 1)


def _near(density: JointDensity, centre: Array, shifts: Array) -> Point:
    """A shift is halved while its point is far less likely than it would be under a normal."""
    least = density(centre).log_density - 4 * centre.shape[1] - 20
    for _ in range(_HALVINGS):
        point = density(centre + shifts)
        if not (is_far := ~(point.log_density > least)).any():
            return point
        shifts[is_far] /= 2
    shifts[is_far] = 0
    return density(centre + shifts)
