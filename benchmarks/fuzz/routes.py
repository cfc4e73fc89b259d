"""Hands a case to the solver, in the way that its form names."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.tree_util import Partial

import pdncg_jax as lib
from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.data import MARGINS, NONCONVEX, PURSUITS
from benchmarks.fuzz.forms import IMAGE, Form
from benchmarks.fuzz.layouts import LAYOUTS
from benchmarks.fuzz.rewritten import EXPANDED, rewritten
from benchmarks.fuzz.survival import TIES
from benchmarks.fuzz.variants import real_pairs

# Each row's loss as a user would write it.
_WRITTEN: dict[str, Callable[..., Any]] = {
    "squares": lambda z, b, _: (z - b) ** 2 / 2,
    "logistic": lambda z, b, _: jax.nn.softplus(-b * z),
    "poisson": lambda z, b, _: jnp.exp(z) - b * z,
    "rate": lambda z, b, _: z - b * jnp.log(z),
    "steep": lambda z, b, _: z - b * jnp.log(z + MARGINS["steep"]),
    "huber": lambda z, b, delta: optax.huber_loss(z, b, delta=delta),
    "sqhinge": lambda z, b, _: jnp.maximum(1 - b * z, 0) ** 2,
    "cauchy": lambda z, b, delta: delta**2 * jnp.log1p(((z - b) / delta) ** 2) / 2,
    "phase": lambda z, b, _: (z**2 - b**2) ** 2 / 4,
    "multinomial": lambda z, b, _: (
        -jnp.sum(jax.nn.log_softmax(z) * (jax.nn.one_hot(b.astype(int), 3, dtype=z.dtype)), 1)
    ),
}


def solve(case: Case, x0: np.ndarray) -> lib.Result:
    if case.form.loss == "pursuit":
        assert case.C is not None and case.d is not None
        case = replace(case, A=case.C, b=case.d, C=None)
    if not case.form.complex:
        return _solve(case, x0.reshape(IMAGE) if case.form.penalty == "image" else x0)
    A, b, start = (a[::2] + 1j * a[1::2] for a in (case.A[:, ::2], case.b, x0))
    halves = {name: getattr(case, name)[::2] for name in ("weights", "tau", "groups")}
    result = _solve(replace(case, A=A, b=b, **halves), start)
    return result._replace(x=real_pairs(np.asarray(result.x)))


def _solve(case: Case, x0: np.ndarray) -> lib.Result:
    form, real = case.form, x0.real.dtype.type
    columns = case.A.shape[1] - case.intercept
    A: Any = np.ascontiguousarray(case.A[:, :columns])
    if case.layout is not None:
        A = LAYOUTS[case.layout](A)
    elif form.route == "sparse":
        A = scipy.sparse.csr_array(A)
    elif form.route == "jitsparse":
        places = np.argwhere(A)
        padding = A.size - len(places)
        indices = np.vstack([places, np.tile(A.shape, (padding, 1))]).astype(np.int32)
        values = np.append(A[A != 0], np.zeros(padding, real))
        A = BCOO((jnp.asarray(values), jnp.asarray(indices)), shape=A.shape)
    C: Any = None if case.C is None else case.C[:, :columns]
    if C is not None and form.route == "sparse":
        C = scipy.sparse.csr_array(C)
    data = {
        "A": A,
        "b": case.b,
        "weights": case.weights,
        "l2": case.l2[0] if form.l2 else None,
        "delta": real(case.delta),
        "constant": real(case.constant),
        "x0": x0,
        "tau": case.tau[0] if case.W is not None else _by_row(case.tau, x0),
        "mu": real(case.mu) if case.mu else None,
        "tol": real(case.tol),
        "groups": None if case.groups is None else _by_row(case.groups, x0),
        "W": case.W,
        "bounds": None if case.bounds is None else tuple(case.bounds),
        "l1_ratio": real(case.l1_ratio),
        "offset": case.offset,
        "trials": case.trials,
        "power": real(case.power),
        "gamma": real(case.gamma),
        "equality": None if C is None else (C, case.d),
        "sigma": real(case.sigma),
    }
    if "jit" in form.route:
        return _compiled(form, case.intercept)(data)
    return _call(form, case.intercept, data)


def _by_row(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return values[:, None] if x.ndim == 2 else values


@lru_cache(maxsize=2)  # the programs of all the forms would use up the process's memory mappings
def _compiled(form: Form, intercept: bool) -> Callable[..., lib.Result]:
    return jax.jit(partial(_call, form, intercept))


def _product(A: jax.Array, x: jax.Array) -> jax.Array:
    return A @ x.ravel()


def _call(form: Form, intercept: bool, data: dict[str, Any]) -> lib.Result:
    if "operator" in form.route:
        A = data["A"]
        shape = IMAGE if form.penalty == "image" else A.shape[1]
        data = data | {"A": lib.operator(Partial(_product, A), shape)}
    if form.loss in PURSUITS:
        return lib.basis_pursuit(*(data[name] for name in ("A", "b", "sigma", "tau", "tol")))
    penalties: dict[str, Callable[[], Any]] = {
        "l1": lambda: None,
        "group": lambda: lib.group_norm(data["groups"]),
        "sparsegroup": lambda: lib.sparse_group(data["groups"], data["l1_ratio"]),
        "tv": lambda: lib.total_variation(),
        "image": lambda: lib.total_variation(),
        "mcp": lambda: lib.mcp(data["gamma"]),
        "scad": lambda: lib.scad(data["gamma"]),
        "analysis": lambda: lib.analysis(data["W"]),
    }
    phi, penalty = _loss(form, intercept, data), penalties[form.penalty]()
    options = {"tol": data["tol"], "penalty": penalty, "recognise": form.route != "opaque"}
    options |= {"equality": data["equality"], "convex": form.loss not in NONCONVEX}

    def at(tau: Any) -> lib.Result:
        return lib.pdncg(phi, data["x0"], tau, data["mu"], bounds=data["bounds"], **options)

    if "vmap" not in form.route:
        return at(data["tau"])
    # The lane that is judged has one on either side of its tau, and an invalid one beside it.
    lanes = jax.vmap(at)(jnp.stack([factor * data["tau"] for factor in (0.5, -1, 1, 4)]))
    return jax.tree.map(lambda field: field[2], lanes)


def _loss(form: Form, intercept: bool, data: dict[str, Any]) -> Callable[..., Any]:
    A, b, weights, l2, delta = (data[name] for name in ("A", "b", "weights", "l2", "delta"))
    if form.route in ("lambda", "opaque", "jitlambda"):

        def each(z: jax.Array, b: Any) -> jax.Array:
            return abs(z - b) ** 2 / 2 if form.complex else _WRITTEN[form.loss](z, b, delta)

        other: Any = form.way and rewritten(form.way, A, b, weights, each, "bcoo" in form.name)

        def phi(x: jax.Array) -> jax.Array:
            value = other(x) if other else jnp.sum(weights * each(A @ x, b))
            value += 0 if form.way in EXPANDED else data["constant"]
            return value if l2 is None else value + l2 / 2 * jnp.sum(x**2)

        return phi

    options = {"sample_weight": weights, "l2": 0.0 if l2 is None else l2, "intercept": intercept}
    if form.route == "rows":
        return lib.linear_model(A, lambda z: _WRITTEN[form.loss](z, b, delta), **options)
    if form.loss in TIES:
        return lib.cox(A, abs(b), b > 0, form.loss, sample_weight=weights, l2=options["l2"])
    if form.loss in ("huber", "quantile"):
        return getattr(lib, form.loss)(A, b, delta, **options)
    if form.loss == "hinge":
        return lib.hinge(A, b, **options)
    if form.loss == "binomial":
        return lib.binomial(A, b, data["trials"], data["offset"], **options)
    if form.loss == "tweedie":
        return lib.tweedie(A, b, data["power"], data["offset"], **options)
    if form.loss == "multinomial":
        return lib.multinomial(A, b, n_classes=3, **options)
    others = {"logistic": lib.logistic, "poisson": lib.poisson, "sqhinge": lib.squared_hinge}
    return others.get(form.loss, lib.least_squares)(A, b, **options)  # type: ignore[operator]
