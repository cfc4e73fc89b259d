"""Primal Newton-CG on the smoothed objective: the paper's method without its dual variable."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.special
from scipy.sparse.linalg import LinearOperator, cg

from benchmarks.problems import LOGISTIC, Problem

# The paper's settings.
_CG_TOLERANCE, _SUFFICIENT_DECREASE = 0.1, 1e-3
_HALVINGS = 60

SETTLED = 1e-12  # Newton's method has converged when its decrement is this share of the objective


def smoothed(problem: Problem, x: np.ndarray, scores: np.ndarray, mu: float) -> float:
    """The pseudo-Huber objective, given `scores = A @ x`."""
    return problem.fit(scores) + problem.tau * float(np.sum(x**2 / (np.hypot(mu, x) + mu)))


def primal_newton(problem: Problem, mu: float) -> Iterator[np.ndarray]:
    """The iterates of Newton-CG with the true Hessian, its diagonal, and backtracking.

    They end when the decrement is negligible, or when no step lowers the objective.
    """
    A = scipy.sparse.csr_array(problem.A)
    return _iterates(problem._replace(A=A), A.T.tocsr(), mu)


def _iterates(problem: Problem, AT: scipy.sparse.csr_array, mu: float) -> Iterator[np.ndarray]:
    A, b, tau = problem.A, problem.b, problem.tau
    x, squares = np.zeros(A.shape[1]), AT.power(2)
    while True:
        scores = A @ x
        if problem.loss == LOGISTIC:
            wrong = scipy.special.expit(-b * scores)
            slope, curvature = -b * wrong, wrong * (1 - wrong)
        else:
            slope, curvature = scores - b, np.ones_like(b)
        D = 1 / np.hypot(mu, x)
        gradient, bend = AT @ slope + tau * D * x, tau * mu**2 * D**3
        hessian = LinearOperator(
            2 * x.shape, lambda v, c=curvature, p=bend: AT @ (c * (A @ v)) + p * v, dtype=float
        )
        inverse_diagonal = scipy.sparse.diags_array(1 / (squares @ curvature + bend))
        direction, _ = cg(hessian, -gradient, rtol=_CG_TOLERANCE, M=inverse_diagonal)
        decrement, change = -direction @ gradient, A @ direction
        value = smoothed(problem, x, scores, mu)
        for length in 0.5 ** np.arange(_HALVINGS):
            trial = smoothed(problem, x + length * direction, scores + length * change, mu)
            if trial <= value - _SUFFICIENT_DECREASE * length * decrement:
                break
        else:
            return
        x = x + length * direction
        yield x
        if decrement <= SETTLED * abs(value):
            return
