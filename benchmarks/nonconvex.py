"""Race `convex=False` against jaxopt's ProximalGradient, on a network and on a curve fit.

Both start from the same point, but need not end in the same valley. So the finish is a stationary
point: no entry of `x` moves by more than 1e-6 in a proximal gradient step of unit length. Each
solver gets the loosest tolerance, in steps of ten, with which it finishes. Times are warm.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import Record, Worker, best_time, timed

HIDDEN, TRAINING = 32, 1400  # units of the network, and the digits that it is fitted to
DECAYS = 8  # that the curve may use, of which the data hold three
SOLVERS = "pdncg", "jaxopt"


class Fit(NamedTuple):
    phi: Callable[[Any], Any]
    x0: np.ndarray
    tau: np.ndarray
    quality: Callable[[Any], str]


def network() -> Fit:
    """Two layers with tanh between them, on scikit-learn's digits. Biases have no penalty."""
    import jax
    import jax.numpy as jnp
    from jax.flatten_util import ravel_pytree
    from sklearn.datasets import load_digits

    random, (images, labels) = np.random.default_rng(0), load_digits(return_X_y=True)
    train, test = np.split(random.permutation(len(labels)), [TRAINING])
    layers = [
        (random.normal(size=(inputs, outputs)) / inputs**0.5, np.zeros(outputs))
        for inputs, outputs in ((64, HIDDEN), (HIDDEN, 10))
    ]
    x0, unravel = ravel_pytree(layers)
    tau = ravel_pytree([(np.full_like(weights, 1e-3), bias) for weights, bias in layers])[0]

    def scores(x: Any, rows: np.ndarray) -> Any:
        (W, b), (V, c) = unravel(x)
        return jnp.tanh(images[rows] / 16 @ W + b) @ V + c

    def phi(x: Any) -> Any:
        return -jnp.sum(np.eye(10)[labels[train]] * jax.nn.log_softmax(scores(x, train))) / TRAINING

    def quality(x: Any) -> str:
        return f"{np.mean(scores(x, test).argmax(axis=1) == labels[test]):.1%} of test digits right"

    return Fit(phi, np.asarray(x0), np.asarray(tau), quality)


def curve() -> Fit:
    """A sum of damped cosines. The penalty is on their amplitudes, and so chooses how many."""
    import jax.numpy as jnp

    t = np.linspace(0, 4, 400)[:, None]

    def signal(x: Any) -> Any:
        amplitude, log_rate, frequency = x.reshape(3, -1)
        return (jnp.exp(-jnp.exp(log_rate) * t) * jnp.cos(frequency * t)) @ amplitude

    clean = np.asarray(signal(np.array([[2.0, -1.0, 1.5], [-0.7, -1.2, 0.0], [3.3, 9.6, 16.2]])))
    y = clean + 0.05 * np.random.default_rng(0).normal(size=len(t))
    x0 = np.r_[np.zeros(2 * DECAYS), 3.0 * np.arange(1, DECAYS + 1)]

    def quality(x: Any) -> str:
        error = np.sqrt(np.mean((signal(x) - clean) ** 2))
        return f"{np.count_nonzero(x[:DECAYS])} terms, RMS error {error:.3f}"

    tau = np.repeat([3e-3, 0, 0], DECAYS)
    return Fit(lambda x: jnp.mean((signal(x) - y) ** 2) / 2, x0, tau, quality)


FITS = {"network": network, "curve": curve}


def _shrink(x: Any, tau: Any, length: Any = 1.0) -> Any:
    return x - x.clip(-length * tau, length * tau)


def _solver(name: str, fit: Fit, most: int) -> Callable[[float], tuple[Any, Any]]:
    """A compiled function of the tolerance, which gives `x` and the steps taken."""
    import jax

    def ours(tol: float) -> tuple[Any, Any]:
        from pdncg_jax import pdncg

        result = pdncg(fit.phi, fit.x0, fit.tau, tol=tol, convex=False)
        return result.x, result.steps

    def peer(tol: float) -> tuple[Any, Any]:
        from jaxopt import ProximalGradient

        x, state = ProximalGradient(fit.phi, _shrink, maxiter=most, tol=tol).run(fit.x0, fit.tau)
        return x, state.iter_num

    compiled = jax.jit(ours if name == "pdncg" else peer).lower(1.0).compile()
    return lambda tol: jax.device_get(compiled(tol))


def race(problem: str, solver: str, most: int, cap: float) -> Iterator[Record]:
    """The job for a worker."""
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fit = FITS[problem]()
    compiling, solve = timed(partial(_solver, solver, fit, most), cap)
    for tol in 10.0 ** np.arange(-4, -10, -1):
        seconds, (x, steps) = timed(partial(solve, float(tol)), cap)
        residual = float(abs(x - _shrink(x - jax.grad(fit.phi)(x), fit.tau)).max())
        objective = float(fit.phi(x) + fit.tau @ abs(x))
        yield {"compiling": compiling, "seconds": seconds, "steps": int(steps)}
        yield {"objective": objective, "residual": residual, "quality": fit.quality(x)}
        yield {"support": f"{np.count_nonzero(x[fit.tau > 0])} of {np.count_nonzero(fit.tau)}"}
        if residual <= FINISH or steps >= most:
            yield {"seconds": best_time(partial(solve, float(tol)), cap, (seconds,))}
            return


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 300, "seconds for one solve")
    parser.add_argument("--problem", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--steps", type=int, default=20_000, help="the most that jaxopt may take")
    options = parser.parse_args(arguments)

    rows, limits = [], {"most": options.steps, "cap": options.cap}
    with Worker(options.memory) as worker:
        for problem in options.problem:
            for solver in SOLVERS:
                found = worker.run(
                    "benchmarks.nonconvex:race", problem=problem, solver=solver, **limits
                )
                say(f"{problem}, {solver}: {found}")
                times = (number(found.get(key, np.nan)) for key in ("compiling", "seconds"))
                end = (
                    f"{found.get('objective', np.nan):.6g}",
                    f"{found.get('residual', np.nan):.0e}",
                )
                answer = found.get("support", "-"), found.get("stopped", found.get("quality"))
                rows.append([problem, solver, found.get("steps", "-"), *times, *end, *answer])
    header = ["problem", "solver", "steps", "compiling (s)", "solving (s)"]
    header += ["objective", "residual", "support", "answer"]
    cli.publish(options.out, "nonconvex", cli.table(header, rows), cli.hardware([]))


if __name__ == "__main__":
    main()
