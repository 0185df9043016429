"""The EM algorithm, accelerated by SQUAREM (Varadhan and Roland 2008)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from incomplete_ct.kernel.arrays import ROUNDING, TINY, TRACE, Array, arbitrary, normalize, totals
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.likelihood.multinomial import Likelihood, Solution

# From completed tables to their fits. The second argument has earlier fits to start from, if any.
MStep = Callable[[Array, Array | None], Array]

# The relative rounding of a log-likelihood, by which a leap may fall and still be taken.
_LEAP_ROUNDING = 1e-14
_DORMANT = 1e-30  # a cell below this is as good as zero, but can tell whether it would grow
_NO_GROWTH = 1e-60  # less is never waited for
_SMALL_CELL = 1e-3  # a smaller cell may be on its way to zero,
_PART_OF_A_UNIT = 1e-2  # if it also holds less than this
# A converged cell that holds less than this part of a unit is empty, but for rounding.
_NO_UNIT = 1e-12
_EM_ERROR = 100  # EM stops with an error of up to so many tolerances
_GROWTH = 1e3  # a dormant cell grows if it does so by more tolerances than this
# Setting cells to zero may lower the log-likelihood by this relative and this absolute rounding.
_RELATIVE_LOSS, _ABSOLUTE_LOSS = 1e-11, 1e-9
_REACH = 4.0  # of the first leap, and the factor by which the reach changes
_MOST_SHRINKING = 100  # how far below EM a leap may put a cell


class EStep(Protocol):
    """A batch of likelihoods as EM uses them; `Likelihood` documents the members."""

    @property
    def counts(self) -> Array:
        """The counts of each member of the batch, one a row."""

    def pick(self, index: Any) -> "EStep":
        """Select some members of the batch."""

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give the log-likelihood at θ, and the E-step's result."""

    def e_step(self, theta: Array) -> Array:
        """Give the E-step's result."""


def squarem(
    likelihood: EStep,
    m_step: MStep,
    start: Array,
    *,
    tol: float,
    maxiter: int,
    tick: Tick = silent,
) -> Solution:
    """Run EM on a batch until no probability moves by `tol`. An iteration is one E-step.

    Notes
    -----
    Two steps of EM from θ₀ give θ₁ and θ₂. SQUAREM extrapolates (leaps) from them, and takes one
    more step of EM from there::

        r = θ₁ − θ₀            the change
        v = θ₂ − θ₁ − r        the bend
        θ = θ₀ + 2 s r + s² v,   s = −r'v / v'v

    The inner products weigh each cell by 1/θ₁. s is at least 1, which gives θ₂, and at most a reach
    that grows while leaps succeed. Each cell is kept above θ₂ / 100, and the leap is renormalised.
    If its likelihood is below that of θ₀, the iteration goes on from θ₂ instead.

    References
    ----------
    Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
    Journal of the Royal Statistical Society B 39.

    Varadhan and Roland (2008). Simple and globally convergent methods for accelerating the
    convergence of any EM algorithm. Scandinavian Journal of Statistics 35.
    """
    size = len(likelihood.counts)
    found, converged, active = np.empty(start.shape), np.zeros(size, bool), np.arange(size)
    theta, reach, steps = m_step(likelihood.e_step(start), None), np.full((size, 1), _REACH), 1
    while steps < maxiter:
        value, completed = likelihood.evaluate(theta)
        first = m_step(completed, theta)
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
        second = m_step(likelihood.e_step(first), first)
        bend = second - first - change
        # In the chi-square metric small cells count, and they are the ones that converge slowly.
        weighed = bend / (first + ROUNDING)
        length = -totals(change * weighed) / (totals(bend * weighed) + TINY)
        length = np.minimum(np.maximum(length, 1), reach)
        leap = theta + length * (2 * change + length * bend)
        leap = normalize(np.maximum(leap, second / _MOST_SHRINKING))
        reached, completed = likelihood.evaluate(leap)
        better = (reached >= value * (1 + _LEAP_ROUNDING))[:, None]
        theta, reach = m_step(completed, second), np.maximum(reach, _REACH * length)
        if np.count_nonzero(better) < len(better):
            theta = np.where(better, theta, second)
            reach = np.where(better, reach, np.maximum(length / _REACH, 1))
        steps += 2
        tick(3)
    found[active] = theta
    return Solution(found, converged, steps)


def _settled(theta: Array, change: Array, tol: float) -> Array:
    """Tell which tables have converged. A cell near zero that is still growing has not."""
    still = np.abs(change) < tol
    if np.count_nonzero(still) < theta.shape[-1]:
        return np.zeros(len(theta), bool)
    growing = change > tol**0.5 / 10 * theta + _NO_GROWTH  # by 1e-6 a step, at the usual `tol`
    return totals(~still | growing)[:, 0] == 0


def settle_boundary(
    likelihood: Likelihood, m_step: MStep, solution: Solution, *, tol: float, maxiter: int
) -> Solution:
    """Set to zero the boundary cells, which EM approaches but never reaches.

    Notes
    -----
    Small cells without a complete unit are set to zero, and the rest refitted. One that EM would
    then grow from a trace of mass is restored. The result is kept if the likelihood has not fallen.
    In the saturated model, not growing is the Kuhn-Tucker condition (A'(n / A θ))_c ≤ N.

    References
    ----------
    Gentleman and Geyer (1994). Maximum likelihood for interval censored data: consistency and
    computation. Biometrika 81.
    """
    theta = solution.theta
    if theta.min() >= max(_SMALL_CELL, _EM_ERROR * tol):
        return solution
    units = np.maximum(likelihood.total, _PART_OF_A_UNIT)  # a replicate may have none
    small = np.maximum(np.minimum(_PART_OF_A_UNIT / units, _SMALL_CELL), _EM_ERROR * tol)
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
        asleep = doubtful & (trial.theta < _EM_ERROR * tol * before + _DORMANT)
        probe = np.where(asleep, _DORMANT, trial.theta)
        stepped = m_step(likelihood.e_step(probe), None)
        growing = asleep & (stepped > _DORMANT * (1 + _GROWTH * tol))
        # A model trades mass among dormant cells, which must not wake one that EM has emptied.
        growing &= before * likelihood.total > _NO_UNIT
        if not growing.any():
            break
        doubtful = doubtful & ~growing
        best = np.where(growing, before, trial.theta)
    floor = likelihood.evaluate(before)[0] * (1 + _RELATIVE_LOSS) - _ABSOLUTE_LOSS
    sound = trial.converged & (likelihood.evaluate(trial.theta)[0] >= floor)
    theta = theta.copy()
    theta[rows[sound]] = trial.theta[sound]
    return Solution(theta, solution.converged, steps)


def convergence_rate(likelihood: Likelihood, theta: Array) -> float:
    """Estimate EM's rate near θ: the largest fraction of missing information.

    This is the power method on the derivative of the saturated EM map, for a single table.

    Notes
    -----
    The EM map is θ ↦ θ · A'(n / A θ) / N. The largest eigenvalue of its derivative is the factor by
    which each step shrinks the error.

    References
    ----------
    Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
    Journal of the Royal Statistical Society B 39.
    """
    allocation = likelihood.allocation
    assert allocation is not None
    chance = np.maximum(allocation.forward(theta), TRACE)
    weight = likelihood.counts / likelihood.total / chance
    keep = allocation.transpose(weight)
    direction, rate = np.sqrt(theta) * arbitrary(len(theta)), 0.0
    for _ in range(50):
        moved = keep * direction
        moved -= theta * allocation.transpose(weight * allocation.forward(direction) / chance)
        rate = float(np.sqrt((moved**2 / (theta + TINY)).sum()))
        if rate < ROUNDING:
            return 0.0
        direction = moved / rate
    return min(rate, 1.0)
