"""The jobs of the deblurring race: `0.5 * |blur(x) - b|^2 + tau * TV(x)`, started from `b`."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from benchmarks.harness.isolate import OVER_TIME, Record, timed
from benchmarks.harness.ours import device
from pdncg_jax import pdncg, total_variation

BLUR, NOISE = 2.0, 0.01  # standard deviations: in pixels, and on an image from 0 to 1
RELAXATION = 1.9
CHECK = 50  # iterations between two looks at the objective


def blurred(image: str, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The blur's spectrum, and the noisy blurred image."""
    if image == "photograph":
        from matplotlib.cbook import get_sample_data
        from matplotlib.image import imread

        pixels = imread(get_sample_data("grace_hopper.jpg"))[:512]
        sharp = pixels.reshape(size, 512 // size, size, -1).mean(axis=(1, 3)) / 255
    else:
        u, v = np.mgrid[:size, :size] / size
        sharp = 0.2 + 0.6 * (np.hypot(u - 0.35, v - 0.35) < 0.2)
        sharp += 0.4 * ((abs(u - 0.7) < 0.15) & (abs(v - 0.6) < 0.25))
        sharp -= 0.3 * (np.hypot(u - 0.7, v - 0.6) < 0.07)
    line = np.exp(-((np.fft.fftfreq(size, 1 / size) / BLUR) ** 2) / 2)
    spectrum = np.fft.rfft2(np.outer(line, line) / line.sum() ** 2).real
    noise = NOISE * np.random.default_rng(0).standard_normal(sharp.shape)
    return spectrum, np.fft.irfft2(spectrum * np.fft.rfft2(sharp)) + noise


def _misfit(x: Any, spectrum: Any, b: Any) -> Any:
    return jnp.sum((jnp.fft.irfft2(spectrum * jnp.fft.rfft2(x)) - b) ** 2) / 2


def _gradient(x: Any) -> Any:
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])


def _objective(x: Any, spectrum: Any, b: Any, tau: float) -> Any:
    return _misfit(x, spectrum, b) + tau * jnp.linalg.norm(_gradient(x), axis=0).sum()


def measure(image: str, size: int, tau: float, finish: float, cap: float) -> Iterator[Record]:
    """Time pdncg to a proof. A solve on a blank image compiles it first."""
    spectrum, b = blurred(image, size)

    def solve(b: np.ndarray) -> Any:
        options = {"tol": finish, "penalty": total_variation(), "history": True}
        return jax.block_until_ready(pdncg(_misfit, b, tau, args=(spectrum, b), **options))

    yield {"device": device(), "cap": cap}
    yield {"compiling": timed(lambda: solve(0 * b), cap + 60)[0]}
    seconds, result = timed(lambda: solve(b), cap)
    if not result.converged:
        yield {"stopped": "not converged"}
        return
    objective = float(_objective(result.x, spectrum, b, tau))
    reached = np.argmax(np.asarray(result.history.objective) <= objective * (1 + finish))
    yield {"seconds": seconds, "error": float(result.residual), "objective": objective}
    yield {"steps": int(result.steps), "steps_to_finish": int(reached) + 1}


@jax.jit
def _chambolle_pock(
    spectrum: Any, b: Any, tau: float, step: float, relaxation: float, target: float, most: int
) -> tuple[Any, Any]:
    """The iterations taken, and the objective. The two steps' product is the largest allowed."""
    data, damping = step * spectrum * jnp.fft.rfft2(b), 1 / (1 + step * spectrum**2)

    def iterate(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, y, _ = state
        pushed = x - step * jax.linear_transpose(_gradient, x)(y)[0]
        new_x = jnp.fft.irfft2((jnp.fft.rfft2(pushed) + data) * damping)
        new_y = y + _gradient(2 * new_x - x) / (8 * step)
        new_y /= jnp.maximum(jnp.sqrt(new_y[0] ** 2 + new_y[1] ** 2) / tau, 1)
        return x + relaxation * (new_x - x), y + relaxation * (new_y - y), new_x

    def spell(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state = jax.lax.fori_loop(0, CHECK, iterate, carry[2])
        return carry[0] + CHECK, _objective(state[2], spectrum, b, tau), state

    start = 0, jnp.inf, (b, jnp.zeros((2, *b.shape)), b)
    return jax.lax.while_loop(lambda c: (c[0] < most) & (c[1] > target), spell, start)[:2]


def compiled(
    image: str, size: int, tau: float, reference: float, finish: float, cap: float
) -> Iterator[Record]:
    """Tune Chambolle-Pock's step by factors of two, and time the best run."""
    spectrum, b = blurred(image, size)

    def run(step: float, relaxation: float, most: int) -> Record:
        start, target = time.perf_counter(), reference * (1 + finish)
        count, objective = _chambolle_pock(spectrum, b, tau, step, relaxation, target, most)
        record = {"step": step, "iterations": int(count), "error": float(objective) / reference - 1}
        return record | {"seconds": time.perf_counter() - start}

    def rank(record: Record) -> tuple[float, int]:
        return max(record["error"], finish), record["iterations"]

    run(1.0, 1.0, CHECK)
    most = int(cap * CHECK / run(1.0, 1.0, CHECK)["seconds"])
    best = first = run(0.003 / tau, RELAXATION, most)
    for factor in (0.5, 2.0):
        while rank(trial := run(factor * best["step"], RELAXATION, best["iterations"])) < rank(
            best
        ):
            best = trial
        if best is not first:
            break
    if best["error"] > finish:
        yield {"stopped": OVER_TIME, "limit": best["seconds"]}
        return
    yield best
    if (plain := run(best["step"], 1.0, most))["error"] <= finish:
        yield {"plain_iterations": plain["iterations"]}


def library(
    image: str,
    size: int,
    tau: float,
    reference: float,
    finish: float,
    cap: float,
    step: float,
    iterations: int,
) -> Iterator[Record]:
    """Time pyproximal for the iterations that the same method needed in JAX."""
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    spectrum, b = blurred(image, size)
    data, damping = step * spectrum * scipy.fft.rfft2(b), 1 / (1 + step * spectrum**2)

    class Misfit(pyproximal.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            image = scipy.fft.irfft2(spectrum * scipy.fft.rfft2(x.reshape(b.shape)))
            return float(np.sum((image - b) ** 2) / 2)

        def prox(self, x: np.ndarray, _: float) -> np.ndarray:
            return scipy.fft.irfft2((scipy.fft.rfft2(x.reshape(b.shape)) + data) * damping).ravel()

    parts = Misfit(), pyproximal.L21(2, tau), pylops.Gradient(b.shape, kind="forward")
    options = {"tau": step, "mu": 1 / (8 * step), "niter": iterations, "gfirst": False}
    yield {"version": pyproximal.__version__, "limit": cap}
    seconds, x = timed(lambda: PrimalDual(*parts, b.ravel(), **options), cap)
    objective = float(_objective(x.reshape(b.shape), spectrum, b, tau))
    yield {"seconds": seconds, "error": objective / reference - 1}
