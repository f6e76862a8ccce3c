"""heyoka, SciPy and pynlme on the paper's design, each set up as well as we know how."""

import math

import numpy as np
from scipy.integrate import odeint

MU_T, MU_V = math.exp(-2.2), math.exp(3.4)
NAMES = ("lambda", "mu_Tstar", "pi", "gamma", "beta1")  # the five sensitivities, on the log scale


def equilibrium(logs):
    """The initial states [subjects, 3] and their derivatives [subjects, 5, 3]."""
    supply, death, burst, gamma = np.exp(logs[:, :4]).T
    target = MU_V * death / (gamma * burst)
    infected = (supply - MU_T * target) / death
    virus = burst * infected / MU_V
    by_target = target[:, None] * np.array([0, 1, -1, -1, 0])
    by_infected = -MU_T * by_target / death[:, None]
    by_infected[:, 0] += supply / death
    by_infected[:, 1] -= infected
    by_virus = by_infected * (burst / MU_V)[:, None]
    by_virus[:, 2] += virus
    return np.stack([target, infected, virus], axis=1), np.stack(
        [by_target, by_infected, by_virus], axis=2
    )


def rates(logs):
    """Supply, death, burst and the treated infectivity."""
    return np.exp(np.column_stack([logs[:, :3], logs[:, 3] + logs[:, 4]]))


def slopes(y, supply, death, burst, gamma, with_sensitivities):
    """The system and its sensitivity equations, by hand, for numbers or heyoka's symbols."""
    target, infected, virus = y[:3]
    by_virus, by_target = gamma * target, gamma * virus
    infection = by_virus * virus
    result = [
        supply - infection - MU_T * target,
        infection - death * infected,
        burst * infected - MU_V * virus,
    ]
    if with_sensitivities:
        forcing = [(supply, 0, 0), (0, -death * infected, 0), (0, 0, burst * infected)]
        forcing += [(-infection, infection, 0)] * 2
        for k, (first, second, third) in enumerate(forcing, 1):
            s_target, s_infected, s_virus = y[3 * k : 3 * k + 3]
            change = by_target * s_target + by_virus * s_virus
            row = [
                -change - MU_T * s_target,
                change - death * s_infected,
                burst * s_infected - MU_V * s_virus,
            ]
            result += [
                term if isinstance(extra, int) else term + extra
                for term, extra in zip(row, (first, second, third), strict=True)
            ]
    return result


def start(logs, with_sensitivities):
    states, derivatives = equilibrium(logs)
    return np.hstack([states, derivatives.reshape(len(logs), -1)]) if with_sensitivities else states


def with_odeint(logs, times, with_sensitivities, rtol, floor=1e-3):
    """[subjects, times, 3 or 18]. Errors are absolute below `floor` times the first viral load."""

    def system(y, t, *arguments):
        return slopes(y.tolist(), *arguments, with_sensitivities)

    return np.array(
        [
            odeint(
                system, y, times, args=tuple(p), rtol=rtol, atol=floor * rtol * y[2], mxstep=100_000
            )
            for y, p in zip(start(logs, with_sensitivities), rates(logs).tolist(), strict=True)
        ]
    )


class Heyoka:
    """A batch-mode Taylor integrator, compiled once outside any timing."""

    def __init__(self, with_sensitivities, tolerance, batch):
        import heyoka

        self.with_sensitivities, self.batch = with_sensitivities, batch
        y = [heyoka.expression(f"y{k}") for k in range(18 if with_sensitivities else 3)]
        system = list(
            zip(y, slopes(y, *(heyoka.par[k] for k in range(4)), with_sensitivities), strict=True)
        )
        self.integrator = heyoka.taylor_adaptive_batch(
            system, np.ones((len(y), batch)), tol=tolerance, fast_math=True, force_avx512=True
        )

    def __call__(self, logs, times):
        count, integrator = len(logs), self.integrator
        logs = logs[np.arange(count + -count % self.batch) % count]
        starts, parameters = start(logs, self.with_sensitivities).T, rates(logs).T
        grid = np.repeat(np.asarray(times, dtype=float)[:, None], self.batch, axis=1)
        parts = []
        for first in range(0, len(logs), self.batch):
            integrator.set_time(0.0)
            integrator.state[:] = starts[:, first : first + self.batch]
            integrator.pars[:] = parameters[:, first : first + self.batch]
            parts.append(integrator.propagate_grid(grid)[-1])
        return np.concatenate(parts, axis=2).transpose(2, 0, 1)[:count]


def pynlme_fit(frame, start_values, solve, solve_with_sensitivities):
    """The paper's model by Lindstrom and Bates's method: the estimates, then the taus."""
    import pynlme

    subject, ids = frame["id"].factorize()
    times, visit = np.unique(frame["time"], return_inverse=True)
    output = frame["observable"].map({"rna": 0, "cd4": 1, "infected": 2}).to_numpy()
    arm = frame.groupby(subject)["z2"].first().to_numpy()
    design = np.zeros((5, 6, len(ids)))
    design[range(4), range(4)] = 1
    design[4, 4], design[4, 5] = 1 - arm, arm

    def solved(solver, phi, x):
        """Each row's states, solving each distinct row of parameters once."""
        phi = np.broadcast_to(phi, (len(x), len(NAMES)))
        is_new = np.append(True, (phi[1:] != phi[:-1]).any(axis=1))
        return solver(phi[is_new], times)[np.cumsum(is_new) - 1, x[:, 0].astype(int)]

    def observed(states):
        return np.stack([states[..., 2], states[..., 0] + states[..., 1], states[..., 1]], axis=-1)

    def model(phi, x):
        seen = observed(solved(solve, phi, x))[np.arange(len(x)), x[:, 1].astype(int)]
        seen = np.maximum(seen, 1e-12)
        return np.where(x[:, 1] == 0, np.log10(seen), seen**0.25)

    def jacobian(phi, x):
        states = solved(solve_with_sensitivities, phi, x).reshape(len(x), 6, 3)
        seen = observed(states)[np.arange(len(x)), :, x[:, 1].astype(int)]
        level = np.maximum(seen[:, 0], 1e-12)
        return (
            seen[:, 1:]
            * np.where(x[:, 1] == 0, 1 / (level * math.log(10)), 0.25 * level**-0.75)[:, None]
        )

    beta, psi, _, _ = pynlme.nlmefit(
        np.column_stack([visit, output]).astype(float),
        frame["value"].to_numpy(),
        subject,
        None,
        pynlme.with_jacobian(model, jacobian),
        np.array(start_values),
        FEGroupDesign=design,
        REParamsSelect=[1, 2, 3],
        Vectorization="Full",
    )
    return np.concatenate([beta, np.sqrt(np.diagonal(psi))])
