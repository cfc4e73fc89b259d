import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.flatten_util import ravel_pytree
from jax.nn import log_softmax, logsumexp, softplus

from pdncg_jax._matrices.inputs import as_operator
from pdncg_jax._matrices.symmetric import Symmetric
from pdncg_jax._tracing.recognition import Recognised, recognise
from pdncg_jax._tracing.tracing import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")

n, m, K = 6, 4, 3
rng = np.random.default_rng(0)
A, other, Y = rng.normal(size=(n, m)), rng.normal(size=(n, m)), rng.random((n, K))
y, w, d = rng.normal(size=n), rng.random(n), rng.random(m)
labels = rng.integers(K, size=n)
J, Q = jnp.asarray(A), A[:m]
coo, csr, coo_T = BCOO.fromdense(J), BCSR.fromdense(J), BCOO.fromdense(J.T)
single, counts = A.astype(np.float32), rng.integers(3, size=(n, m))

VECTOR, LONGER, MATRIX = np.zeros(m), np.zeros(m + 1), np.zeros((m, K))
DICT, LAYER = {"w": VECTOR, "b": 0.0}, {"w": MATRIX.T, "b": np.zeros(K)}


def loss(z):
    return jnp.sum(softplus(-y * z))


def layer(p):
    return J @ p["w"].T + p["b"]


def flat(phi, x0, *args):
    x, unravel = ravel_pytree(x0)

    def function(x, *args):
        return phi(unravel(x), *args)

    return function, trace(function, x, *args), rng.normal(size=x.size)


def rebuilt(found, x):
    v, A = x if found.order is None else x[found.order], found.A
    direct = sum(
        jnp.sum(c * u) for c, u in ((found.l2, v**2 / 2), (found.linear_term, v)) if c is not None
    )
    if isinstance(A, Symmetric):
        return found.rows + A.gain * v @ as_operator(A.matrix).matvec(v) / 2 + direct
    v, width = v.reshape(-1, found.outputs) if found.outputs > 1 else v, A.shape[1]
    assert len(v) == width + found.intercept
    return (
        found.rows(as_operator(A).matvec(v[:width]) + (v[width] if found.intercept else 0)) + direct
    )


def check(phi, x0, *args):
    """Recognise `phi`, and check the parts against it: value, gradient, and rows kept apart."""
    function, traced, x = flat(phi, x0, *args)
    found = recognise(traced)
    assert isinstance(found, Recognised), found
    z = rng.normal(size=(found.A.shape[0], found.outputs)).squeeze()

    @jax.jit
    def both(x, z):
        first_row = jnp.zeros_like(z).at[0].set(z[1])
        return (
            jax.value_and_grad(lambda x: rebuilt(found, x))(x),
            jax.value_and_grad(function)(x, *args),
            jax.jvp(jax.grad(found.rows), (z,), (first_row,))[1] if found.separable else 0 * z,
        )

    got, expected, curvature = both.lower(x, z).compile({"xla_backend_optimization_level": 0})(x, z)
    for one, two in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-10, equal_nan=False)
    assert not np.any(curvature[1:])
    return found


SEPARABLE = {
    "matmul": (lambda x: loss(A @ x), VECTOR),
    "dot and mean": (lambda x: jnp.mean((jnp.dot(J, x) - y) ** 2) / 2 + 7, VECTOR),
    "transposed": (lambda x: loss(x @ J.T), VECTOR),
    "stored transposed": (lambda x: jnp.exp(x @ Q).sum(), VECTOR),
    "einsum and weights": (lambda x: w @ jnp.exp(jnp.einsum("j,ij->i", x, A)), VECTOR),
    "average": (lambda x: jnp.average(optax.l2_loss(A @ x, y), weights=w), VECTOR),
    "huber": (lambda x: optax.huber_loss(A @ x, y, delta=0.5).mean(), VECTOR),
    "binary": (lambda x: optax.sigmoid_binary_cross_entropy(A @ x, y > 0).sum(), VECTOR),
    "probit": (lambda x: -jax.scipy.special.log_ndtr(y * (A @ x)).sum(), VECTOR),
    "bits": (lambda x: jnp.log2(jnp.hypot(A @ x, 1.0)).sum(), VECTOR),
    "norm": (lambda x: jnp.linalg.norm(A @ x - y) ** 2 + jnp.linalg.norm(x) ** 2, VECTOR),
    "inner product": (lambda x: (A @ x - y) @ (A @ x - y) + 0.3 * x @ x, VECTOR),
    "twice": (lambda x: jnp.sum(jnp.exp(A @ x) - y * (x @ A.T)), VECTOR),
    "scaled x": (lambda x: loss(A @ (3 * x / 7)), VECTOR),
    "computed matrix": (lambda x: loss((J - J.mean(0)) / 2 @ x), VECTOR),
    "narrow matrix": (lambda x: loss(single @ x), VECTOR),
    "integer matrix": (lambda x: loss(counts @ x), VECTOR),
    "vmap": (lambda x: jax.vmap(lambda a, y: softplus(y * (a @ x)))(A, y).sum(), VECTOR),
    "batches": (lambda x: jnp.exp(A.reshape(2, 3, m) @ x).sum(), VECTOR),
    "images": (lambda x: loss(jnp.einsum("nij,ji", A.reshape(n, 2, 2), x)), np.zeros((2, 2))),
    "jitted": (jax.jit(lambda x: loss(A @ x[:-1] + x[-1]) + jnp.sum(d * x[:-1] ** 2)), LONGER),
    "intercept first": (lambda x: jnp.sum((y - x[0] - A @ x[1:]) ** 2), LONGER),
    "dict": (lambda p: (loss(A @ p["w"] + p["b"]) + optax.tree.norm(p, squared=True)) / n, DICT),
    "ridge in a mean": (lambda x: jnp.mean(jnp.exp(A @ x) + 0.1 * jnp.sum(x**2)), VECTOR),
    "softmax": (lambda p: optax.softmax_cross_entropy(layer(p), Y).mean(), LAYER),
    "integer labels": (
        lambda p: optax.softmax_cross_entropy_with_integer_labels(layer(p), labels).sum(),
        LAYER,
    ),
    "indexed": (lambda x: -log_softmax(A @ x)[jnp.arange(n), labels].mean(), MATRIX),
    "outputs first": (lambda x: jnp.sum((x @ A.T - Y.T) ** 2) + jnp.vdot(x, x), MATRIX.T),
    "bcoo": (lambda p: loss(coo @ p["w"] + p["b"]), DICT),
    "bcoo transposed": (lambda x: logsumexp(x @ coo.T, axis=0).sum(), MATRIX.T),
    "bcoo stored transposed": (lambda x: loss(x @ coo_T), VECTOR),
    "bcsr": (lambda x: loss(csr @ x), VECTOR),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_losses(name):
    assert check(*SEPARABLE[name]).separable


@jax.custom_jvp
def coupled_rule(z):
    return z


coupled_rule.defjvp(lambda p, t: (p[0], t[0] * p[0].sum()))

COUPLED = {
    "logsumexp": lambda z: logsumexp(z),
    "square of a sum": lambda z: z.sum() ** 2,
    "norm": lambda z: jnp.linalg.norm(z - y),
    "differences": lambda z: jnp.sum(jnp.diff(z) ** 2),
    "reversed": lambda z: z @ z[::-1],
    "mixed": lambda z: jnp.sum((Y.T @ z) ** 2),
    "shuffled": lambda z: jnp.sum(z * z[labels]),
    "reshaped": lambda z: jnp.sum(z.reshape(2, 3).sum(1) ** 2),
    "rule": lambda z: coupled_rule(z).sum(),
    "scan": lambda z: lax.scan(lambda s, z: (jnp.sin(s + z), None), 0.0, z)[0],
}


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows(name):
    assert not check(lambda x: COUPLED[name](A @ x), VECTOR).separable


def closing_over(x):
    return lax.map(lambda z: z * x[0], A @ x).sum()


picks, mask, wide = np.array([2, 0, 2, 4]), np.array([1, 0, 1, 1], bool), rng.normal(size=(2, 30))
PAIR, square = (VECTOR, VECTOR), BCOO.fromdense(Q)

# Each with what the solver is handed: the matrix as it is stored, or one of this shape.
WIDER = {
    "linear": (lambda x: jnp.exp(A @ x).sum() - (A.T @ y) @ x, VECTOR, None),
    "linear and intercept": (lambda x: loss(A @ x[1:] + x[0]) - 3 * x[0] + x.mean(), LONGER, None),
    "prior": (lambda x: loss(A @ x) + jnp.sum(d * (x - d) ** 2), VECTOR, None),
    "shifted": (lambda x: loss(A @ (2 * (x - d))), VECTOR, None),
    "negated": (lambda x: loss(A @ -x[:m] - x[m]), LONGER, None),
    "standardised": (lambda p: loss(A @ (p["w"] / d) + p["b"]), DICT, (n, m + 1)),
    "sliced": (lambda x: loss(A @ x[:m]) + x[m] ** 2, LONGER, (n, m + 1)),
    "repeated": (lambda x: loss(A @ x[picks]) + jnp.sum(x[picks] ** 2), LONGER, (n, m + 1)),
    "permuted": (lambda x: loss(A @ jnp.take(x, np.argsort(d))), VECTOR, (n, m)),
    "masked": (lambda x: loss(coo @ jnp.where(mask, x, 1.0)), VECTOR, (n, m)),
    "padded": (lambda x: loss(csr @ jnp.append(x, 1.0)), VECTOR[1:], (n, m - 1)),
    "side by side": (lambda p: loss(y - A @ p[0] - (other @ p[1] + w)), PAIR, (n, 2 * m)),
    "overlapping": (lambda x: loss(A @ x + other @ x[::-1] + A @ x), VECTOR, (n, m)),
    "dense and sparse": (lambda p: loss(A @ p[0] + coo @ p[1]), PAIR, (n, 2 * m)),
    "effects": (lambda x: loss(x[m] + x[labels] + A @ x[:m]), LONGER, (n, m + 1)),
    "two terms": (lambda x: loss(A @ x) + jnp.cosh(Q @ x).sum(), VECTOR, (n + m, m)),
    "with and without": (lambda x: loss(A @ x[:m] + x[m]) + loss(A @ x[:m]), LONGER, (2 * n, 5)),
    "roughness": (lambda x: jnp.exp(wide @ x).sum() + jnp.sum(jnp.diff(x) ** 2), wide[0], (31, 30)),
    "scaled outputs": (lambda x: logsumexp(A @ (x / d[:, None]), 1).sum(), MATRIX, (n, m)),
    "subtracted intercepts": (lambda p: jnp.exp(J @ p[0] - p[1]).sum(), (MATRIX, Y[0]), (n, m + 1)),
}


@pytest.mark.parametrize("name", WIDER)
def test_functions_of_a_few_linear_maps(name):
    phi, x0, shape = WIDER[name]
    found = check(phi, x0)
    assert found.separable
    assert found.A.shape == shape if found.assembled else (found.A is A and shape is None)


FORMS = {
    "plain": (lambda x: x @ Q @ x / 2 - d @ x, VECTOR),
    "scaled first": (lambda x: 0.5 * x @ square @ x + x @ x + 4, VECTOR),
    "factored": (lambda x: x @ (square @ x / 2 - d), VECTOR),
    "centred": (lambda x: jnp.einsum("i,ij,j", x - d, Q, x - d), VECTOR),
    "weighted": (lambda x: jnp.sum(d * x[1:] * (Q @ (x[picks] / d))), LONGER),
}


@pytest.mark.parametrize("name", FORMS)
def test_quadratic_forms(name):
    assert isinstance(check(*FORMS[name]).A, Symmetric)


@pytest.mark.parametrize("name", ["repeated", "masked", "overlapping", "effects", "roughness"])
def test_a_matrix_is_assembled_under_jit(name):
    function, traced, x = flat(*WIDER[name][:2])
    got = jax.jit(lambda traced, x: rebuilt(recognise(traced), x))(traced, x)
    np.testing.assert_allclose(got, jax.jit(function)(x), rtol=1e-10)


REFUSED = [
    (lambda x: x @ x, VECTOR, "never multiplied"),
    (lambda x: loss(A @ x) + (d @ x) ** 2, VECTOR, "vector"),
    (lambda x: loss(A @ jnp.tanh(x)), VECTOR, "never multiplied"),
    (lambda x: loss(A @ (1 / x)), VECTOR, "never multiplied"),
    (lambda x: loss(A @ x**2), VECTOR, "never multiplied"),
    (lambda x: loss(A @ x.astype(np.float32)), VECTOR, "never multiplied"),
    (lambda x: loss(A @ lax.stop_gradient(x)), VECTOR, "never multiplied"),
    (lambda x: loss(A @ x) + x @ Q @ x, VECTOR, "quadratic form"),
    (lambda x: jnp.sqrt(x @ Q @ x), VECTOR, "coupled"),
    (lambda x: jnp.abs((A + 1j) @ x).sum(), VECTOR, "complex|never multiplied"),
    (lambda x: loss(A @ x) + jnp.linalg.norm(x), VECTOR, "coupled"),
    (lambda x: loss(A @ x) * (x @ x), VECTOR, "coupled"),
    (lambda x: loss(A @ x) + x @ x[::-1], VECTOR, "coupled"),
    (lambda x: loss(A @ x) + jnp.outer(x, x).sum(), VECTOR, "coupled"),
    (lambda x: jnp.exp(A @ (x * Y[:m])).sum(), MATRIX, "differently"),
    (lambda p: jnp.exp(A @ p[0] + p[1]).sum(), (MATRIX, 0.0), "differently"),
    (lambda x: jnp.exp(A @ x).sum() + jnp.cosh(x).sum(), MATRIX, "number of columns"),
    (closing_over, VECTOR, "coupled"),
    (lambda x: jax.debug.print("{}", x) or loss(A @ x), VECTOR, "side effect"),
    (lambda x: A @ x, VECTOR, "scalar"),
]


@pytest.mark.parametrize(("phi", "x0", "reason"), REFUSED)
def test_near_misses_are_refused(phi, x0, reason):
    found = recognise(flat(phi, x0)[1])
    assert isinstance(found, str) and any(words in found for words in reason.split("|")), found


@pytest.mark.parametrize("matrix", [A, J, single, coo, csr], ids=lambda a: type(a).__name__)
def test_the_matrix_is_the_users_own(matrix):
    def phi(x, matrix):
        return loss(matrix @ x)

    for traced in (trace(phi, VECTOR, matrix), trace(jax.jit(lambda x: phi(x, matrix)), VECTOR)):
        found = recognise(traced)
        assert jax.tree.leaves(found.A)[0] is jax.tree.leaves(matrix)[0]
        assert max(leaf.size for leaf in found.rows.leaves) == n
        assert (found.outputs, found.intercept, found.order, found.l2) == (1, False, None, None)


def test_transposes_are_undone_without_a_copy():
    assert recognise(trace(lambda x: loss(x @ J.T), VECTOR)).A is J
    assert recognise(trace(lambda x: loss(x @ coo.T), VECTOR)).A.indices is coo.indices
    assert np.shares_memory(recognise(trace(lambda x: loss(x @ A.T), VECTOR)).A, A)


def ridge_regression(x, A, y, strength):
    return jnp.sum((A @ x[1:] + x[0] - y) ** 2) + strength * jnp.sum(x[1:] ** 2)


def test_a_cached_plan_uses_new_data():
    first = check(ridge_regression, LONGER, A, y, 0.3)
    second = check(ridge_regression, LONGER, other, w, 2.0)
    assert jax.tree.structure(first.rows) == jax.tree.structure(second.rows)
    np.testing.assert_allclose(second.l2, [4, 4, 4, 4, 0])


def test_tracers_as_data():
    x = rng.normal(size=m + 1)

    def recognised(*data):
        return rebuilt(recognise(trace(lambda x: ridge_regression(x, *data), x)), x)

    data = np.stack([A, other]), np.stack([y, w]), np.array([0.3, 2.0])
    got, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2))))(*data)
        for f in (recognised, lambda *data: ridge_regression(x, *data))
    )
    for one, two in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-10)
