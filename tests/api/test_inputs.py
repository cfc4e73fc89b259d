"""What a solve accepts, what it refuses, and how it reports."""

import re
import signal
import subprocess
import sys
import threading
import tracemalloc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import pdncg_jax
from pdncg_jax import ConvergenceWarning, Status, least_squares, logistic, pdncg
from pdncg_jax._api import precision
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

A, B = reference.regression()
Y = reference.classification()[1]


def spoiled(array, value=np.nan):
    array = array.copy()
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"tau": -1.0}, ValueError, "tau must be finite and not negative.*-1"),
        ({"tau": spoiled(ZERO)}, ValueError, "tau must be finite.*nan"),
        ({"tau": np.inf}, ValueError, "tau must be finite.*inf"),
        ({"tau": np.ones(5)}, ValueError, r"tau has shape \(5,\).*\(12,\)"),
        ({"tau": {"w": 1.0}}, ValueError, "tau must be .* prefix of x0"),
        ({"tau": None}, TypeError, "tau must be a number"),
        ({"tau": "1"}, TypeError, "tau must hold real numbers"),
        ({"mu": -1e-3}, ValueError, "mu must be positive"),
        ({"mu": np.ones(2)}, ValueError, "mu must be a scalar"),
        ({"tol": 0.0}, ValueError, "tol must be positive"),
        ({"max_steps": 0}, ValueError, "max_steps must be from 1"),
        ({"max_steps": 2.5}, TypeError, "max_steps must be a Python integer"),
        ({"x0": spoiled(ZERO, np.inf)}, ValueError, "x0 must be finite"),
        ({"x0": np.zeros(5)}, ValueError, r"x0 has shape \(5,\).*\(12,\).*60 x 12"),
        ({"x0": np.zeros(0)}, ValueError, "x0 must hold at least one"),
        ({"tau": 1j}, TypeError, "tau must hold real numbers"),
        ({"x0": ZERO.astype(np.float16)}, TypeError, "x0 must be float32 or float64"),
        ({"x0": {"w": ZERO}}, TypeError, "x0 must be one array"),
        ({"phi": A}, TypeError, "phi must be a function"),
        ({"phi": lambda x: A @ x}, ValueError, r"phi must return a scalar.*\(60,\)"),
        ({"phi": lambda x: (x.sum(), x)}, TypeError, "phi must return a scalar.*tuple"),
        ({"phi": lambda x: None}, TypeError, "phi must return a scalar.*NoneType"),
        ({"phi": lambda x: x.sum().astype(complex)}, TypeError, "phi must return a real"),
        ({"phi": lambda x, A: x.sum(), "args": A}, TypeError, "args must be a tuple"),
        ({"phi": lambda x: np.exp(x).sum()}, TypeError, "phi must be a JAX function"),
        ({"phi": lambda x: (A @ x).sum(), "x0": list(ZERO)}, TypeError, "x0 is a list"),
        ({"penalty": pdncg_jax.analysis(np.diff)}, TypeError, "operator must be a JAX function"),
        ({"hessian_diagonal": np.exp}, TypeError, "hessian_diagonal must be a JAX function"),
        ({"args": (A,)}, TypeError, "args must be empty"),
        ({"penalty": "l1"}, TypeError, "penalty must be None"),
        ({"hessian_diagonal": ZERO}, TypeError, "hessian_diagonal must be a function"),
        ({"preconditioner": lambda x, s, r: r[:5]}, ValueError, "result of preconditioner"),
    ],
)
def test_bad_arguments_are_named(change, error, words):
    with pytest.raises(error, match=words):
        pdncg(**{"phi": least_squares(A, B), "x0": ZERO, "tau": 1.0} | change)


@pytest.mark.parametrize(
    ("name", "given", "options", "words"),
    [
        ("least_squares", (spoiled(A), B), {}, "A must be finite, but 1 of"),
        ("least_squares", (jnp.asarray(spoiled(A, np.inf)), B), {}, "A must be finite"),
        ("least_squares", (scipy.sparse.csr_array(spoiled(A)), B), {}, "A must be finite"),
        ("least_squares", (A, spoiled(B, -np.inf)), {}, "b must be finite"),
        ("least_squares", (np.ma.masked_greater(A, 2), B), {}, "A has masked entries"),
        ("least_squares", (B, B), {}, "A must be a matrix"),
        ("least_squares", (A[:0], B[:0]), {}, "A must be a matrix"),
        ("huber", (A + 0j, B), {}, "A must hold real numbers"),
        ("least_squares", ([[1, 2], [3]], [1, 2]), {}, "A must be an array"),
        ("least_squares", (A.T, B), {}, r"b has shape \(60,\).*\(12,\)"),
        ("least_squares", (A, B), {"sample_weight": B}, "sample_weight must not be negative"),
        ("least_squares", (A, B), {"sample_weight": 0 * B}, "nor all zero"),
        ("least_squares", (A, B), {"l2": -1}, "l2 must be finite and not negative"),
        ("least_squares", (A, B), {"l2": np.ones(3)}, "l2 has shape"),
        ("least_squares", (A, B), {"intercept": 1.5}, "intercept must be True or False"),
        ("logistic", (A, np.arange(ROWS) % 3), {}, "use multinomial"),
        ("logistic", (A, Y[:, None]), {}, "y has shape"),
        ("logistic", (A, spoiled(Y)), {}, "y must be finite"),
        ("logistic", (A, spoiled(np.ones(ROWS, object))), {}, "y must be finite"),
        ("poisson", (A, Y), {}, "y must not be negative"),
        ("huber", (A, B, 0.0), {}, "delta must be positive"),
        ("multinomial", (A, 0 * Y), {}, "only one class"),
        ("multinomial", (A, Y), {"n_classes": 3}, "from 0 to 2"),
        ("multinomial", (A, Y > 0), {"n_classes": 2.5}, "n_classes must be an integer"),
        ("multinomial", (A, Y > 0), {"n_classes": 1}, "n_classes must be at least 2"),
        ("multinomial", (A, np.where(Y > 0, "a", "c")), {"n_classes": 3}, "y must hold real"),
        ("linear_model", (A, np.exp), {}, "loss must be a JAX function"),
        ("linear_model", (A, "squares"), {}, "loss must be a function"),
        ("linear_model", (A, lambda z: z[:5]), {}, "one value for each of the 60 rows"),
    ],
)
def test_bad_data_is_named(name, given, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        getattr(pdncg_jax, name)(*given, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pdncg_jax.group_norm(None), "groups must hold integer labels"),
        (lambda: pdncg_jax.step(jnp.sum, ZERO, 1.0, 1.0), "state must come from init"),
        (lambda: pdncg_jax.explain(jnp.sum, ZERO, 1.0, tau_name="t"), "has no 'tau_name'"),
    ],
)
def test_bad_arguments_around_the_solver_are_named(call, words):
    with pytest.raises(TypeError, match=words):
        call()


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
@pytest.mark.usefixtures("standard_promotion")
def test_a_narrow_matrix_does_not_round_the_scores_of_a_linear_model(dtype):
    narrow, b, start = A.astype(dtype), B + 1e7, np.zeros(COLUMNS + 1)
    phi = pdncg_jax.linear_model(narrow, lambda z: (z - b) ** 2 / 2, intercept=True)
    exact = least_squares(narrow.astype(float), b, intercept=True)
    result, expected = pdncg(phi, start, 1.0), pdncg(exact, start, 1.0)
    assert result.converged
    assert_allclose(result.x, expected.x, rtol=0, atol=1e-5)
    assert_allclose(phi(result.x), exact(result.x), rtol=1e-8)


@pytest.mark.parametrize("recognise", [True, False])
@pytest.mark.parametrize("data", [(spoiled(A), B), (A, spoiled(B, np.inf))])
def test_nan_in_a_lambdas_data_is_an_error(data, recognise):
    with pytest.raises(ValueError, match=r"data of phi .*shape \(60,.* must be finite"):
        pdncg(squares(*data), ZERO, 1.0, recognise=recognise)


FORMATS = {
    "list": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "read-only": lambda A: np.broadcast_to(A, A.shape),
    "big-endian": lambda A: A.astype(">f8"),
    "int8": lambda A: A.astype(np.int8),
    "float16": lambda A: A.astype(np.float16),
    "JAX": jnp.asarray,
    "BCOO": BCOO.fromdense,
    "batched BCOO": lambda A: BCOO.fromdense(A, n_batch=1),
    "BCSR": lambda A: BCSR.from_scipy_sparse(scipy.sparse.csr_array(A)),
    "sparse int8": lambda A: scipy.sparse.csr_array(A.astype(np.int8)),
    "csr_matrix": scipy.sparse.csr_matrix,
} | {
    name: getattr(scipy.sparse, f"{name}_array")
    for name in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_matrix_format(name):
    whole = np.where(abs(A) > 0.5, np.round(20 * A), 0)  # whose squares overflow an int8
    phi = least_squares(FORMATS[name](whole), B)
    result = pdncg(phi, ZERO, 200.0)
    reference.assert_solves(result, Squares(whole, B), 200.0)
    assert_allclose(phi.predict(result.x), whole @ np.asarray(result.x), atol=1e-12)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "BCOO", "BCSR", "lambda"])
def test_a_sparse_matrix_is_never_made_dense(form):
    """Dense, it would take 80 GB."""
    size = 100_000
    b = np.where(np.arange(size) % 10_000 == 0, 3.0, 0.1)
    matrix = scipy.sparse.eye_array(size, format=form if form in ("csr", "csc") else "coo")
    if form not in ("csr", "csc", "coo"):
        matrix = (BCSR if form == "BCSR" else BCOO).from_scipy_sparse(matrix)
    tracemalloc.start()
    try:
        phi = (squares if form == "lambda" else least_squares)(matrix, b)
        result = pdncg(phi, np.zeros(size), 1.0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * size
    assert_allclose(result.x, np.maximum(b - 1, 0), rtol=1e-7)


def test_the_inputs_are_not_written_to():
    given = A.copy(), B.copy(), np.full(COLUMNS, 0.01), np.full(COLUMNS, 5.0)
    before = [array.copy() for array in given]
    pdncg(least_squares(*given[:2]), *given[2:])
    jax.tree.map(assert_array_equal, list(given), before)


def test_lists_are_arrays_for_a_built_in_loss():
    result = pdncg(least_squares(A, B), [0] * COLUMNS, [5] * COLUMNS)
    reference.assert_solves(result, Squares(A, B), 5.0)


@pytest.mark.parametrize("labels", [(0, 1), (2, 4), (False, True), ("no", "yes")])
def test_any_two_labels(labels):
    result = pdncg(logistic(A, np.where(Y > 0, labels[1], labels[0])), ZERO, 3.0)
    reference.assert_solves(result, Logistic(A, Y), 3.0)


@pytest.mark.parametrize("loss", [least_squares, squares])
def test_rounding_float64_data_warns_once(loss, monkeypatch):
    monkeypatch.setattr(precision, "_FIRST", threading.Lock())
    line, x0 = np.array([1.0, 2.0, 3.0]), np.zeros(1, np.float32)
    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdncg(loss(line[:, None].astype(np.float32), line.astype(np.float32)), x0, 1.0)
        assert not caught
        results = [pdncg(loss(line[:, None], line), x0, 1.0) for _ in range(2)]
        assert not jax.config.jax_enable_x64
    (warning,) = caught
    assert 'jax.config.update("jax_enable_x64", True)' in str(warning.message)
    assert warning.filename == __file__
    assert results[0].x.dtype == np.float32
    assert_allclose(results[0].x, 13 / 14, rtol=1e-5)


def test_each_status_has_its_own_message():
    assert [int(status) for status in Status] == list(range(7))
    assert len({status.message for status in Status}) == 7


@pytest.mark.parametrize("recognise", [True, False])
def test_out_of_steps_returns_the_best_point_and_can_be_resumed(recognise):
    with pytest.warns(ConvergenceWarning, match="max_steps") as caught:
        result = pdncg(softplus(A, Y), ZERO, 3.0, max_steps=2, recognise=recognise)
    assert caught[0].filename == __file__
    assert (result.status, result.steps, result.converged) == (Status.OUT_OF_STEPS, 2, False)
    assert_allclose(result.objective, reference.objective(Logistic(A, Y), result.x, 3.0))
    assert result.objective < ROWS * np.log(2) and result.residual > 1e-8
    resumed = pdncg(softplus(A, Y), result.x, 3.0, recognise=recognise)
    reference.assert_solves(resumed, Logistic(A, Y), 3.0)


def test_only_a_known_conjugate_gives_a_gap():
    known, unknown = (pdncg(loss(A, B), ZERO, 5.0) for loss in (least_squares, squares))
    assert 0 <= known.gap <= 1e-8 and np.isnan(unknown.gap)
    assert 0 <= unknown.residual <= 1e-8 and known.history is None
    assert_allclose(known.y, -Squares(A, B).gradient(np.asarray(known.x)) / 5, atol=1e-6)


@pytest.mark.parametrize("recognise", [True, False])
def test_history(recognise):
    result = pdncg(squares(A, B), ZERO, 5.0, history=True, max_steps=50, recognise=recognise)
    steps, history = int(result.steps), jax.tree.map(np.asarray, result.history)
    for column in history:
        assert column.shape == (50,)
        assert np.isfinite(column[:steps]).all() and np.isnan(column[steps:]).all()
    assert_allclose(history.objective[steps - 1], result.objective, rtol=1e-10)
    assert history.mu[0] > 0 and history.mu[steps - 1] == 0
    assert history.decrement[steps - 1] < 1e-6 * history.decrement[0]
    assert (history.step_length[:steps] <= 1).all()


def test_progress(capsys):
    pdncg(least_squares(A, B), ZERO, 5.0)
    assert capsys.readouterr() == ("", "")
    result = pdncg(least_squares(A, B), ZERO, 5.0, progress=True)
    out, err = capsys.readouterr()
    assert not out and err.count("\r") > 1 and err.count("\n") == 1
    pattern = r"step +(\S+) +objective (\S+) +gap +(\S+) +support (\S+)"
    steps, objective, gap, support = map(float, re.findall(pattern, err)[-1])
    assert (steps, support) == (int(result.steps), np.count_nonzero(result.x)) and gap <= 1e-8
    assert_allclose(objective, result.objective, rtol=1e-9)


# Newton's method gains one unit a step on exp(-x), so this needs hundreds of slow steps.
LONG_SOLVE = """
import signal, time, jax, jax.numpy as jnp
from pdncg_jax import pdncg

signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)

def slow_one():
    time.sleep(0.2)
    return 1.0

phi = lambda x: jax.pure_callback(slow_one, jax.ShapeDtypeStruct((), float)) * jnp.exp(-x)
pdncg(phi, 0.0, 0.0, progress=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_solve():
    with subprocess.Popen([sys.executable, "-c", LONG_SOLVE], stderr=subprocess.PIPE) as child:
        try:
            shown = b""
            while shown.count(b"step") < 2 and (more := child.stderr.read1()):
                shown += more
            child.send_signal(signal.SIGINT)
            rest = child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert b"KeyboardInterrupt" in rest, (shown + rest).decode()
    assert rest.count(b"\rstep") <= 2


def test_an_error_calls_the_point_what_the_signature_does():
    with pytest.raises(ValueError, match=r"^x "):
        pdncg_jax.smoothed_objective(jnp.sum, np.array([np.nan]), 1.0, 0.1)
    with pytest.raises(ValueError, match=r"^v has shape .* to x's shape"):
        pdncg_jax.primal_dual_hvp(jnp.sum, np.ones(2), np.ones(2), np.ones(3), 1.0, 0.1)
