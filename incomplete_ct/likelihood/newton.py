"""Newton's method for log-linear models, on complete or incomplete counts."""

import numpy as np

from incomplete_ct.kernel.arrays import Array, normalize
from incomplete_ct.kernel.linalg import SINGULAR
from incomplete_ct.kernel.progress import Tick, silent
from incomplete_ct.likelihood.model_matrix import CornerMatrix, DenseMatrix
from incomplete_ct.likelihood.multinomial import Likelihood, Solution, missing_information

_PENALTY = 1e-12  # the information per unit is singular on the boundary
_LONGEST_STEP = 8.0  # in log probability, so that no cell is thrown out of reach
_ROUNDING = 1e-14  # of the log-likelihood per unit, and of its slope
_PATIENCE = 30  # steps; along a flat direction the table drifts for ever, and gains nothing
# A cell whose log probability moves by more than this is still growing.
_GROWING = 1e-3
_LEAST_START = 1e-15  # for a cell that the start leaves empty
_LEAST_DAMPING = 1e-9  # of a step along a flat direction
# The change in a probability at which an M-step stops, and its most steps.
_TOL, _MAXITER = 1e-10, 500
# From this much work in an E-step, the observed information costs a step for three parameters.
_COSTLY = 2048
# From this many parameters, the factorisations of a step cost more than the calls around them.
MANY_PARAMETERS = 50


def newton(
    likelihood: Likelihood,
    matrix: CornerMatrix | DenseMatrix,
    support: Array,
    start: Array | None = None,
    *,
    tol: float = _TOL,
    maxiter: int = _MAXITER,
    tick: Tick = silent,
) -> Solution:
    """Maximise a batch of likelihoods over log-linear models: θ ∝ exp(X β) on the `support`.

    The first steps use the complete-data information, which is cheap and converges as EM does.
    Once they have cost as much as the observed information would, that takes over.

    Notes
    -----
    The score is X'(completed table − θ), per unit. The step solves I δ = score, where I is
    X' diag(θ) X in the first steps. Afterwards it is that less the missing information, made
    positive definite by `_damped_step`. The step is capped in length, and halved until the
    likelihood does not fall.

    References
    ----------
    Lange (1995). A gradient algorithm locally equivalent to the EM algorithm. Journal of the Royal
    Statistical Society B 57.

    Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of
    the Royal Statistical Society B 44.
    """
    eta = np.tile(np.where(support, 0.0, -np.inf), (len(likelihood.counts), 1))
    if start is not None:
        eta += matrix.expand(_nearest(matrix, support, start))
    return _ascend(likelihood, matrix, eta, tol, maxiter, tick)


def resume(likelihood: Likelihood, matrix: CornerMatrix, theta: Array) -> Solution:
    """Run `newton` from tables θ that are within the model, and keep their zeros."""
    with np.errstate(divide="ignore"):
        eta = np.log(theta)
    return _ascend(likelihood, matrix, eta, _TOL, _MAXITER, silent)


def _ascend(
    likelihood: Likelihood,
    matrix: CornerMatrix | DenseMatrix,
    eta: Array,
    tol: float,
    maxiter: int,
    tick: Tick,
) -> Solution:
    """Take the steps of `newton` from `eta`, which is log θ but for a constant."""
    likelihood, size = likelihood.per_unit(), len(eta)
    theta = _softmax(eta)
    value, completed = likelihood.evaluate(theta)
    allocation = likelihood.allocation
    costly = allocation is not None and allocation.cost >= _COSTLY
    cheap_steps = 2 + (matrix.size // 3 if costly else 0)
    found, converged, active = theta.copy(), np.zeros(size, bool), np.arange(size)

    for iteration in range(1, maxiter + 1):
        score = matrix.collapse(completed - theta)
        information = matrix.gram(theta) + _PENALTY * np.eye(matrix.size)
        if allocation is None or iteration <= cheap_steps:
            step = np.linalg.solve(information, score[..., None])[..., 0]
        else:
            step = _damped_step(information, missing_information(likelihood, theta, matrix), score)
        move = matrix.expand(step) * (eta > -np.inf)
        move *= _LONGEST_STEP / np.maximum(np.abs(move).max(-1, keepdims=True), _LONGEST_STEP)
        # A cell near zero that is still growing changes little, but has not converged.
        done = ((np.abs(move) * theta < tol) & ((move < _GROWING) | (theta < _PENALTY))).all(-1)
        done |= np.abs(score).max(-1) < _ROUNDING
        if allocation is None:  # these steps are exact, so the next would be the square of this
            done |= (move**2 * (theta > _PENALTY)).max(-1) < tol
        if iteration > cheap_steps + _PATIENCE:
            done |= (score * step).sum(-1) < _ROUNDING
        eta, theta, value, completed = _line_search(likelihood, eta, move, value)
        found[active], converged[active] = theta, done
        tick(1)
        if done.all():
            break
        if done.any():
            active, likelihood = active[~done], likelihood.pick(~done)
            eta, theta, value, completed = eta[~done], theta[~done], value[~done], completed[~done]
    return Solution(found, converged, iteration)


def _softmax(eta: Array) -> Array:
    return normalize(np.exp(eta - eta.max(-1, keepdims=True)))


def _nearest(matrix: CornerMatrix | DenseMatrix, support: Array, table: Array) -> Array:
    """Give starting coefficients, by least squares of log probabilities on the model matrix."""
    logs = np.log(np.maximum(normalize(table), _LEAST_START)) * support
    return matrix.collapse(logs) @ np.linalg.pinv(matrix.gram(support * 1.0), SINGULAR, True)


def _damped_step(complete: Array, missing: Array, score: Array) -> Array:
    """Give a damped Newton step, which goes uphill at a saddle and is short in a flat direction.

    Relative to the `complete` information, each eigenvalue λ of the observed information is
    replaced by |λ| plus the length of the score, as in Levenberg and Marquardt's method.
    """
    if score.shape[-1] >= MANY_PARAMETERS:
        return np.array(list(map(_large_step, complete, missing, score)))
    whiten = np.linalg.inv(np.linalg.cholesky(complete))
    lost, vectors = np.linalg.eigh(whiten @ missing @ whiten.swapaxes(-1, -2))
    basis = vectors.swapaxes(-1, -2) @ whiten
    slope = (basis @ score[..., None])[..., 0]
    damping = np.maximum(np.linalg.norm(slope, axis=-1, keepdims=True), _LEAST_DAMPING)
    return ((slope / (np.abs(1 - lost) + damping))[..., None, :] @ basis)[..., 0, :]


def _large_step(complete: Array, missing: Array, score: Array) -> Array:
    """Give one `_damped_step`; without eigenvalues, if none is negative by much of the damping."""
    from scipy.linalg import eigh, lapack

    _, plain, _ = lapack.dposv(complete, score)
    damping = max(np.sqrt(abs(score @ plain)), _LEAST_DAMPING)
    _, failed = lapack.dpotrf((1 + damping / 2) * complete - missing)
    if not failed:
        _, step, failed = lapack.dposv((1 + damping) * complete - missing, score)
    if not failed:
        return np.asarray(step)
    lost, basis = eigh(missing, complete, check_finite=False)
    return np.asarray(basis @ (score @ basis / (np.abs(1 - lost) + damping)))


def _line_search(
    likelihood: Likelihood, eta: Array, move: Array, before: Array
) -> tuple[Array, Array, Array, Array]:
    """Halve each move of log θ until the likelihood does not fall below `before`.

    Returns the new log θ (unnormalised), θ, the log-likelihood and the completed table.
    """
    theta = _softmax(eta + move)
    value, completed = likelihood.evaluate(theta)
    floor = before - 10 * _ROUNDING * (1 + np.abs(before))
    for _ in range(40):
        worse = value < floor
        if not worse.any():
            break
        move[worse] /= 2
        theta[worse] = _softmax(eta[worse] + move[worse])
        value[worse], completed[worse] = likelihood.pick(worse).evaluate(theta[worse])
    return eta + move, theta, value, completed
