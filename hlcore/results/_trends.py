"""Patterns that a fit leaves in its residuals. They cost one solve of each subject."""

from collections.abc import Iterator

import numpy as np

from hlcore._arrays import Array
from hlcore._findings import Finding, finding
from hlcore.estimation._problem import Problem
from hlcore.model._model import compiled
from hlcore.results._groups import Groups, group_subjects
from hlcore.results._record import Record, kernel_of, workings
from hlcore.results._subjects import observations, unshrunken_outcomes

_WINDOWS = 8
# A fit has up to a few hundred cells, so a z of 4.5 comes by chance less than once in 500 fits.
# In a large trial any model is seen to be wrong, so the mean must also be large enough to matter.
_CLEAR_Z, _CLEAR_SIZE = 4.5, 0.3


def trends(fit: Record) -> tuple[Finding, ...]:
    """At most one for each observable, and one for the arms."""
    if not fit.converged or fit.evaluated:
        return ()
    arms, rows = group_subjects(fit, None), observations(fit)
    residual, subject = _mean_deviates(fit)
    found: list[Finding] = []
    for name, own in rows.groupby("observable", sort=False, observed=True).indices.items():
        if name not in compiled(fit.model).events:
            time = rows["time"].to_numpy()[own]
            found += _clearest(_in_time(str(name), time, residual[own], subject[own], arms))
    return (*found, *_clearest(_by_arm(fit, arms)))


def _clearest(scored: Iterator[tuple[float, Finding]]) -> list[Finding]:
    return [each for _, each in sorted(scored, key=lambda pair: -pair[0])[:1]]


def _mean_deviates(fit: Record) -> tuple[Array, Array]:
    """Each quantile residual, or its mean where it is known to a range; and its subject."""
    from scipy.special import ndtr

    kernel = kernel_of(fit, 1)
    (low,), (high,) = Problem(kernel).measured.ends()
    least, most = unshrunken_outcomes(fit, kernel).deviates(low, high)
    # An outlier is no trend, so no value counts for more than 3 SDs.
    least, most = np.clip(least, -3, 3), np.clip(most, -3, 3)
    ranged, mean = most - least > 1e-6, least.copy()
    ends = np.array([least, most])[:, ranged]
    density, chance = np.exp(-0.5 * ends**2) / np.sqrt(2 * np.pi), ndtr(ends)
    mean[ranged] = (density[0] - density[1]) / (chance[1] - chance[0])
    counts = np.diff(kernel.schedule.first_observation)
    return np.nan_to_num(mean), np.repeat(np.arange(len(counts)), counts)


def _in_time(
    name: str, time: Array, residual: Array, subject: Array, arms: Groups
) -> Iterator[tuple[float, Finding]]:
    edges = np.unique(np.quantile(time, np.arange(1, _WINDOWS) / _WINDOWS, method="lower"))
    window = np.searchsorted(edges, time)
    groups = {"": np.ones(len(time), dtype=bool)}
    groups |= {f" in {k}": arms.of_subject[subject] == n for n, k in enumerate(arms.labels)}
    for arm, members in groups.items():
        for number in np.unique(window[members]):
            cell = members & (window == number)
            mean = residual[cell].mean()
            z = abs(mean) * np.sqrt(cell.sum())
            if z > _CLEAR_Z and abs(mean) > _CLEAR_SIZE:
                facts = {"first": time[cell].min(), "last": time[cell].max(), "size": abs(mean)}
                side = "above" if mean > 0 else "below"
                yield z, finding("trend_in_time", observable=name, arm=arm, side=side, **facts)


def _by_arm(fit: Record, arms: Groups) -> Iterator[tuple[float, Finding]]:
    """Random effects hide an arm's difference from the residuals, so they are looked at too."""
    from scipy.special import ndtri, stdtr

    n = fit.data.n_subjects
    if len(arms.labels) < 2 or n < 4:
        return
    for name, effect in zip(fit.model.random_effects, workings(fit).random_effects.T, strict=True):
        is_own = name in compiled(fit.model).with_tau and np.ptp(effect) > 0
        for number, arm in enumerate(arms.labels if is_own else ()):
            r = min(abs(np.corrcoef(effect, arms.of_subject == number)[0, 1]), 1 - 1e-12)
            # These cells are few, and a z of 3.7 is as rare among ten as 4.5 among hundreds.
            z = -ndtri(stdtr(n - 2, -r * np.sqrt((n - 2) / (1 - r**2))))
            if z > 3.7:
                yield z, finding("trend_by_arm", parameter=name, arm=arm)
