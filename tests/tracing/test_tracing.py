import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR

from pdncg_jax._tracing.tracing import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")

rng = np.random.default_rng(0)
A, b, x = rng.normal(size=(6, 4)), rng.normal(size=6), rng.normal(size=4)
v = jnp.asarray(rng.normal(size=4))
structure = jax.tree.structure


def with_jvp(A, b, c):
    @jax.custom_jvp
    def f(z):
        return jnp.exp(z) * b

    # Not the true derivative, so that ignoring the rule shows.
    f.defjvp(lambda p, t: (f(p[0]), (f(p[0]) + b * p[0]) * t[0]))
    return lambda x: c * f(A @ x).sum()


def with_vjp(A, b, c, clip=lambda g: g):
    @jax.custom_vjp
    def f(z, k):
        return jnp.sum(jnp.sin(z) * k)

    def backward(saved, g):
        z, cosine, k = saved
        return clip(g) * (k * cosine + b * z), None

    f.defvjp(lambda z, k: (jnp.sum(jnp.sin(z) * k), (z, jnp.cos(z), k)), backward)
    return lambda x: c * f(A @ x, jnp.arange(6))


def with_inner_rule(A, b, c):
    def phi(x):
        scale = jnp.cos(b) * c
        f = jax.custom_jvp(lambda z: z**3)
        f.defjvp(lambda p, t: (f(p[0]), scale * p[0] ** 2 * t[0]))
        return f(A @ x).sum()

    return phi


def with_scan(A, b, c):
    def phi(x):
        row = jax.checkpoint(jax.jit(lambda a: jax.nn.softplus(c * a @ x + b[0] + (A @ x)[1])))
        total, each = lax.scan(lambda s, a: (s / 2 + row(a), s), 0.0, A, reverse=True)
        return total + each @ b

    return phi


def with_differentiated_scan(A, b, c):
    """Differentiation regroups a scan's constants, carries and inputs."""

    def recurrence(x):
        def step(carry, row):
            first, second = carry
            return (jnp.sin(first + row[0] @ x), c * second + row[1]), first * second

        (first, second), each = lax.scan(step, (x[0], 1.0), (A, b))
        return first * second + each.sum()

    return lambda x: jax.jvp(recurrence, (x,), (v,))[1] + jax.grad(recurrence)(x) @ x


def with_search(A, b, c):
    def phi(x):
        z = A @ x
        (kept,) = jnp.nonzero(b > 0, size=2)
        return c * jnp.sum(z**3 * jnp.searchsorted(jnp.sort(b), z)) + jnp.ldexp(z[kept], 2).sum()

    return phi


def with_branches(A, b, c):
    def phi(x):
        scale = lax.while_loop(lambda s: s < 9 * c, lambda s: s + jnp.abs(b).sum(), 0.0)
        first = jax.jit(lambda: jnp.sum((A @ x) ** 4))
        return scale * lax.cond(x[0] > 0, first, lambda: c * jnp.sum(jnp.exp(A @ x - b)))

    return phi


def with_sparse(A, b, c):
    coo, csr = BCOO.fromdense(A, nse=24), BCSR.fromdense(A, nse=24)
    return lambda x: c * jnp.sum((coo @ x - b) ** 2 * (csr @ x))


def with_shard_map(A, b, c):
    def local(A, b, x):
        return lax.psum(jax.nn.softplus(b * (A @ x)).sum(), "rows")

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("rows",))
    specs = jax.P("rows"), jax.P("rows"), jax.P()
    return lambda x: c * jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=jax.P())(A, b, x)


FORMS = {
    "logistic": lambda A, b, c: lambda x: c * jax.nn.softplus(-b * (A @ x)).sum(),
    "jitted": lambda A, b, c: jax.jit(lambda x: c * jnp.sum(jnp.exp(A @ x - b))),
    "fft": lambda A, b, c: lambda x: c * jnp.sum(jnp.abs(jnp.fft.fft(A @ x) - b) ** 2),
    "solve": lambda A, b, c: lambda x: jnp.linalg.solve(A[:4], x.at[0].add(c)) @ (x * b[:4]),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "clipped custom_vjp": lambda *data: with_vjp(*data, clip=jnp.tanh),
    "scan": with_scan,
    "differentiated scan": with_differentiated_scan,
    "search": with_search,
    "branches": with_branches,
    "sparse": with_sparse,
    "shard_map": with_shard_map,
    "rule closing over an intermediate": with_inner_rule,
}


def derivatives(f, x):
    return f(x), *jax.jvp(jax.grad(f), (x,), (v,))


def assert_close(got, expected):
    for one, other in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", FORMS)
def test_new_data_reuses_the_compiled_code_and_is_not_stale(name):
    compiled = []

    @jax.jit
    def solver(f, x):
        compiled.append(None)
        return derivatives(f, x)

    solver(trace(FORMS[name](A, b, 2.0), x), x)
    phi = FORMS[name](A + 1, b / 3, 0.7)
    assert_close(solver(trace(phi, x), x), jax.jit(lambda x: derivatives(phi, x))(x))
    assert len(compiled) == 1


@pytest.mark.parametrize("name", ["logistic", "jitted", "custom_jvp", "custom_vjp", "scan"])
def test_the_structure_keeps_no_data_alive(name):
    data = A.copy(), b.copy()
    alive = [weakref.ref(array) for array in data]
    traced = trace(FORMS[name](*data, 2.0), x)
    assert {id(array) for array in data} & set(map(id, traced.leaves))
    kept = structure(traced)
    del data, traced
    gc.collect()
    assert kept.num_leaves and [ref() for ref in alive] == [None, None]


def rule(slope):
    f = jax.custom_jvp(lambda z: z)
    f.defjvp(lambda p, t: (p[0], slope(p[0]) * t[0]))
    return f


def callback(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((4,), float), x)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: x**2, lambda x: x**3),
        (lambda x: x**2.0, lambda x: x**2.5),
        (lambda x: x[0] - x[1], lambda x: x[1] - x[0]),
        (lambda x: jnp.roll(x, 1), lambda x: jnp.roll(x, 2)),
        (lambda x: jnp.searchsorted(b, x), lambda x: jnp.searchsorted(b, x, side="right")),
        (rule(jnp.sin), rule(jnp.cos)),
        (rule(lambda z: 2.0), rule(lambda z: 3.0)),
        (rule(rule(jnp.sin)), rule(rule(jnp.cos))),
        (with_vjp(A, b, 1.0), with_vjp(A, b, 1.0, clip=jnp.negative)),
        (callback(np.sin), callback(np.cos)),
        (
            lambda x: lax.custom_linear_solve(rule(jnp.sin), x, lambda _, r: r),
            lambda x: lax.custom_linear_solve(rule(jnp.cos), x, lambda _, r: r),
        ),
    ],
)
def test_different_functions_have_different_keys(first, second):
    assert structure(trace(first, x)) != structure(trace(second, x))


def test_the_same_callback_keeps_its_key():
    assert structure(trace(callback(np.sin), x)) == structure(trace(callback(np.sin), x))


@pytest.mark.parametrize("x64", [True, False])
def test_rebound_and_overwritten_data_is_seen(x64):
    data = b.copy()

    def phi(x):
        return jnp.sum(x[0] * data)

    with jax.enable_x64(x64):
        first = trace(phi, x)
        data *= 2
        np.testing.assert_allclose(trace(phi, x)(x), 2 * x[0] * b.sum(), rtol=1e-5)
        data = b * 3
        np.testing.assert_allclose(trace(phi, x)(x), 3 * x[0] * b.sum(), rtol=1e-5)
        assert structure(trace(phi, x)) == structure(first)


def test_arguments_of_every_kind():
    def phi(x, data, rows, kind, link, scale):
        z = lax.map(lambda i: data["A"][i] @ x, jnp.arange(rows))
        return scale * getattr(jnp, kind)(link(z))

    traced = trace(phi, jax.ShapeDtypeStruct((4,), float), {"A": A}, 3, "sum", jnp.exp, 0.3)
    assert any(leaf is A for leaf in traced.leaves)
    assert traced.out == jax.ShapeDtypeStruct((), float)
    assert_close(traced(x), 0.3 * np.exp(A[:3] @ x).sum())
    assert_close(trace(lambda x, A: np.tanh(A) @ x, x, A)(x), np.tanh(A) @ x)


@pytest.mark.parametrize("name", ["logistic", "scan"])
def test_transformations_see_closed_over_tracers(name):
    def mixed(wrap):
        def slope(b):
            return jax.grad(wrap(FORMS[name](A, b, 2.0)))(x) @ v

        return jax.jit(jax.vmap(jax.grad(slope)))(jnp.stack([b, 2 * b]))

    assert_close(mixed(lambda phi: trace(phi, x)), mixed(lambda phi: phi))


def test_derivative_in_data_that_a_custom_function_closes_over():
    def value(b):
        return trace(with_jvp(A, b, 1.0), x)(x)

    assert_close(jax.jit(jax.grad(value))(b), np.exp(A @ x))


def test_a_root_keeps_its_implicit_derivative_and_sees_new_data():
    def cube_root(b):
        def solve(f, guess):
            return lax.stop_gradient(lax.fori_loop(0, 50, lambda _, r: r - f(r) / 3 / r**2, guess))

        def phi(x):
            target = x @ x + jnp.sum(b**2)
            return lax.custom_root(lambda r: r**3 - target, 1.0, solve, lambda g, y: y / g(1.0))

        return trace(phi, x)

    gradient = jax.jit(lambda f, x: jax.grad(f)(x))
    for data in (b, 2 * b):
        assert_close(gradient(cube_root(data), x), 2 * x / 3 / (x @ x + data @ data) ** (2 / 3))


def test_custom_vjp_gains_forward_mode():
    f = jax.custom_vjp(lambda z: (jnp.exp(z), jnp.argmax(z)))
    f.defvjp(lambda z: (f(z), f(z)[0]), lambda out, g: (out * g[0],))
    hessian = jax.jit(jax.jacfwd(jax.jacfwd(trace(lambda x: f(x)[0].sum(), x))))(x)
    assert_close(hessian, np.diag(np.exp(x)))


def test_a_broken_rule_fails_only_when_used():
    traced = trace(lambda x: rule(lambda z: 1 / 0)(x).sum(), x)
    assert_close(traced(x), x.sum())
    with pytest.raises(TypeError, match="ZeroDivisionError"):
        jax.grad(traced)(x)


@pytest.mark.parametrize(("inner", "scale"), [(lambda x: x, 2), (jnp.fft.fft, 8)])
def test_squared_norms_are_smooth_at_zero(inner, scale):
    traced = trace(lambda x: jnp.linalg.norm(inner(x)) ** 2, x)
    assert traced.quadratic
    assert_close(jax.jit(derivatives)(traced, 0 * x), (0, 0 * x, scale * v))


@pytest.mark.parametrize(
    ("phi", "expected"),
    [
        (lambda x: jnp.mean(b * (A @ x - b) ** 2) + x @ x + x[0], True),
        (lambda x: jnp.sum(jnp.convolve(x, b) ** 2.0), True),
        (lambda x: lax.map(lambda a: jnp.square(a @ x), A).sum(), True),
        (lambda x: jnp.where(b > 0, A @ x, 0) @ (A @ x) / jnp.exp(b).sum(), True),
        (FORMS["fft"](A, b, 1.0), True),
        (lambda x: (x @ x) * x[0], False),
        (lambda x: jnp.sum(1 / x), False),
        (lambda x: jnp.sum(jnp.where(x > 0, x, 0) ** 2), False),
        (lambda x: jnp.sum(jnp.sqrt(x) ** 2), False),
        (lambda x: jnp.sum(x.astype(int) * x), False),
        (lambda x: lax.stop_gradient(x) @ x, False),
        (lambda x: lax.scan(lambda s, a: (s * (a @ x), None), 1.0, A)[0], False),
        (lambda x: lax.scan(lambda s, a: ((s[0] + a @ x, s[0]), None), (0.0, 0.0), A)[0][1], True),
        (lambda x: lax.scan(lambda s, a: ((s[1], s[0] * x[0]), None), (b, b), A)[0][0], False),
        (lambda x: jnp.polyval(b, x).sum(), False),
        (lambda x: lax.cond(x[0] > 0, lambda: x @ x, lambda: 0.0), False),
        (lambda x: rule(jnp.sin)(x).sum(), False),
    ],
)
def test_quadratic(phi, expected):
    assert trace(phi, x).quadratic is expected


def test_bad_functions_and_calls():
    with pytest.raises(TypeError, match="one array"):
        trace(lambda x: (x, x), x)
    with pytest.raises(ValueError, match="shape"):
        trace(jnp.sum, x)(b)
