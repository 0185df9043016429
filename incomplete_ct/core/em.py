"""The EM algorithm, accelerated by SQUAREM (Varadhan and Roland 2008)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from incomplete_ct._progress import Tick, silent
from incomplete_ct.core.arrays import TINY, Array, normalize, totals
from incomplete_ct.core.likelihood import Likelihood, Solution

MStep = Callable[[Array], Array]

_DORMANT = 1e-30  # as good as zero, but able to show whether it would grow


def squarem(
    likelihood: Likelihood,
    m_step: MStep,
    start: Array,
    *,
    tol: float,
    maxiter: int,
    tick: Tick = silent,
) -> Solution:
    """Run EM on a batch until no probability moves by `tol`. An iteration is one E-step."""
    size = len(likelihood.counts)
    found, converged, active = np.empty(start.shape), np.zeros(size, bool), np.arange(size)
    theta, reach, steps = m_step(likelihood.complete(start)), np.full((size, 1), 4.0), 1
    while steps < maxiter:
        value, completed = likelihood.evaluate(theta)
        first = m_step(completed)
        change = first - theta
        steps += 1
        done = _settled(theta, change, tol)
        if np.count_nonzero(done):
            found[active[done]], converged[active[done]] = first[done], True
            if done.all():
                return Solution(found, converged, steps)
            active, likelihood = active[~done], likelihood.pick(~done)
            theta, first, change = theta[~done], first[~done], change[~done]
            value, reach = value[~done], reach[~done]
        if steps + 2 > maxiter:
            theta = first
            continue
        second = m_step(likelihood.complete(first))
        bend = second - first - change
        # In the chi-square metric small cells count, and they are the ones that converge slowly.
        weighed = bend / (first + 1e-12)
        length = -totals(change * weighed) / (totals(bend * weighed) + TINY)
        length = np.minimum(np.maximum(length, 1), reach)
        leap = normalize(np.maximum(theta + length * (2 * change + length * bend), second / 100))
        reached, completed = likelihood.evaluate(leap)
        better = (reached >= value * (1 + 1e-14))[:, None]
        theta, reach = m_step(completed), np.maximum(reach, 4 * length)
        if np.count_nonzero(better) < len(better):
            theta = np.where(better, theta, second)
            reach = np.where(better, reach, np.maximum(length / 4, 1))
        steps += 2
        tick(3)
    found[active] = theta
    return Solution(found, converged, steps)


def _settled(theta: Array, change: Array, tol: float) -> Array:
    """Tell which tables have converged. A cell near zero that is still growing has not."""
    still = np.abs(change) < tol
    if np.count_nonzero(still) < theta.shape[-1]:
        return np.zeros(len(theta), bool)
    return totals(~still | (change > tol**0.5 / 10 * theta + 1e-60))[:, 0] == 0


def settle_boundary(
    likelihood: Likelihood, m_step: MStep, solution: Solution, *, tol: float, maxiter: int
) -> Solution:
    """Set to zero the cells that EM only approaches zero in.

    Each doubtful cell is put to sleep and the rest refitted. A cell that would then grow is
    woken again; for the saturated model the others meet the Kuhn-Tucker conditions.
    """
    theta = solution.theta
    if theta.min() >= max(1e-3, 100 * tol):
        return solution
    small = np.maximum(np.minimum(1e-2 / likelihood.total, 1e-3), 100 * tol)
    doubtful = (theta > 0) & (theta < small) & (likelihood.certain == 0)
    doubtful &= solution.converged[:, None]
    rows = np.flatnonzero(doubtful.any(-1))
    if not len(rows):
        return solution
    likelihood, before, doubtful = likelihood.pick(rows), theta[rows], doubtful[rows]
    best, steps = before, solution.n_iter
    for _ in range(3):
        trial = squarem(likelihood, m_step, best * ~doubtful, tol=tol, maxiter=maxiter)
        steps += trial.n_iter
        asleep = doubtful & (trial.theta < 100 * tol * before + _DORMANT)
        probe = np.where(asleep, _DORMANT, trial.theta)
        growing = asleep & (m_step(likelihood.complete(probe)) > _DORMANT * (1 + 1e3 * tol))
        if not growing.any():
            break
        doubtful = doubtful & ~growing
        best = np.where(growing, before, trial.theta)
    floor = likelihood.evaluate(before)[0] * (1 + 1e-11) - 1e-9
    sound = trial.converged & (likelihood.evaluate(trial.theta)[0] >= floor)
    theta = theta.copy()
    theta[rows[sound]] = trial.theta[sound]
    return Solution(theta, solution.converged, steps)


def convergence_rate(likelihood: Likelihood, theta: Array) -> float:
    """Estimate EM's rate near θ: the largest fraction of missing information.

    This is the power method on the derivative of the saturated EM map, for a single table.
    """
    allocation = likelihood.allocation
    assert allocation is not None
    chance = np.maximum(allocation.forward(theta), 1e-100)
    weight = likelihood.counts / likelihood.total / chance
    keep = allocation.transpose(weight)
    direction, rate = np.sqrt(theta) * np.cos(np.arange(len(theta)) ** 2), 0.0
    for _ in range(50):
        moved = keep * direction
        moved -= theta * allocation.transpose(weight * allocation.forward(direction) / chance)
        rate = float(np.sqrt((moved**2 / (theta + TINY)).sum()))
        if rate < 1e-12:
            return 0.0
        direction = moved / rate
    return min(rate, 1.0)
