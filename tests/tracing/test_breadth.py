"""Reading a function is never why it fails: a sample of all that JAX offers inside phi."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special

from pdncg_jax import explain, pdncg
from pdncg_jax._tracing import evaluation, staging
from pdncg_jax._tracing.tracing import trace

rng = np.random.default_rng(0)
x, v, b = rng.uniform(0.5, 1, (3, 4))


def square(x):
    return jnp.outer(x, x) + jnp.eye(4)


def roots(b):
    """Newton's square root, whose lanes end after different numbers of steps."""

    def root(a):
        return lax.while_loop(lambda r: abs(r * r - a) > 1e-2, lambda r: (r + a / r) / 2, 1.0)

    return jax.vmap(root)(b * 10.0 ** np.arange(4))


def draws(seed):
    keys = jax.random.split(jax.random.key(seed, impl="rbg"), 4)
    return lambda x: x * lax.map(jax.random.uniform, keys)


# These are rebuilt from their parts, so their values and derivatives are compared.
REBUILT = {
    "diag": lambda x: jnp.diag(square(x)),
    "by platform": lambda x: lax.platform_dependent(x, tpu=jnp.sin, cpu=jnp.exp, default=jnp.cos),
    "other platform": lambda x: lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos),
    "batched while": lambda x: x * roots(b),
    "keys": draws(0),
}
READ = {
    "cholesky": lambda x: jnp.linalg.cholesky(square(x)),
    "eigh": lambda x: jnp.linalg.eigvalsh(square(x)),
    "slogdet": lambda x: jnp.linalg.slogdet(square(x))[1],
    "pinv": lambda x: jnp.linalg.pinv(square(x)),
    "expm": lambda x: linalg.expm(square(x)),
    "toeplitz": linalg.toeplitz,
    "interp": lambda x: jnp.interp(x, jnp.sort(b), v),
    "quantile": lambda x: jnp.quantile(x, 0.3),
    "cumulative": lambda x: lax.cumlogsumexp(jnp.cumprod(x)),
    "piecewise": lambda x: jnp.piecewise(x, [x < 0.7], [jnp.sin, jnp.cos]),
    "zeta": lambda x: special.zeta(2.0, x),
    "gamma draws": lambda x: x * jax.random.gamma(jax.random.key(0), b),
    "dct": jax.scipy.fft.dct,
    "sparse_plus": jax.nn.sparse_plus,
}


def total(function):
    return lambda x: jnp.sum(function(x) ** 2)


def derivatives(f):
    return lambda x: (f(x), *jax.jvp(jax.grad(f), (x,), (v,)))


def assert_same(traced, phi):
    got, expected = jax.jit(lambda x: (derivatives(traced)(x), derivatives(phi)(x)))(x)
    np.testing.assert_allclose(np.hstack(got), np.hstack(expected), rtol=1e-10, equal_nan=False)


@pytest.mark.parametrize("name", REBUILT | READ)
def test_a_function_is_read(name, standard_promotion):
    phi = total((REBUILT | READ)[name])
    traced = trace(phi, x)
    assert traced.program == trace(phi, x).program  # so a second solve compiles nothing
    if name in REBUILT:
        assert_same(traced, phi)


def test_refs_become_plain_data():
    outer = jax.new_ref(jnp.asarray(b))

    def phi(x):
        inner = jax.new_ref(x)
        inner[0] += outer[1]
        return jnp.sum(inner[...] ** 3 * outer[...])

    traced = trace(phi, x)
    assert not jax.make_jaxpr(traced)(x).effects
    assert_same(traced, lambda x: jnp.sum(x.at[0].add(b[1]) ** 3 * b))
    outer[...] = 0 * b
    assert trace(phi, x)(x) == 0
    with pytest.raises(TypeError, match=r"writes to a jax\.Ref"):
        pdncg(lambda x: jax.ref.set(outer, ..., x) or x.sum(), x, 1.0)


def refuse(*_):
    raise NotImplementedError


def test_what_cannot_be_rebuilt_runs_as_it_is(monkeypatch):
    monkeypatch.setitem(evaluation._CONSTRUCTS, "scan", refuse)
    phi = total(lambda x: lax.map(jnp.tanh, x) * draws(1)(x))
    assert_same(trace(phi, x), phi)


def test_what_cannot_be_read_is_solved_as_it_is(monkeypatch):
    def phi(x, target):
        return jnp.sum(v * (x - target) ** 2) / 2

    monkeypatch.setattr(staging._Stager, "equation", refuse)
    assert explain(phi, x, args=(b,)).route == "general"
    result = pdncg(phi, x, 0.6, args=(b,))
    np.testing.assert_allclose(result.x, np.maximum(b - 0.6 / v, 0), atol=1e-7)
