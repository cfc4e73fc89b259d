"""The scores of other rows, and the names of a data frame."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import pdncg_jax as lib
from pdncg_jax import least_squares, named_coefficients, operator

rng = np.random.default_rng(0)
A, NEW = rng.normal(size=(60, 8)), rng.normal(size=(5, 8)) * (rng.random((5, 8)) < 0.6)
B, NAMES = A[:, 0] + rng.normal(size=60), list("abcdefgh")
FRAME, NEW_FRAME = pd.DataFrame(A, columns=NAMES), pd.DataFrame(NEW, columns=NAMES)
X, PHI = rng.normal(size=9), least_squares(FRAME, B, intercept=True)
LOSSES = {
    "least_squares": (B,),
    "logistic": (B > 0, B),
    "binomial": (B > 0, 2, B),
    "poisson": (abs(B), B),
    "tweedie": (abs(B), 1.5, B),
    "huber": (B,),
    "quantile": (B,),
    "hinge": (B > 0,),
    "squared_hinge": (B > 0,),
    "multinomial": (np.arange(60) % 3,),
    "linear_model": (jnp.square,),
}


class Table:
    """The least that counts as a data frame."""

    def __init__(self, frame):
        self.columns, self.values = list(frame.columns), frame.to_numpy()

    def __array__(self, dtype=None, copy=None):
        return self.values


def as_function(A):
    return operator(lambda x: jnp.asarray(A) @ x, A.shape[1])


@pytest.mark.parametrize("name", [*LOSSES, "cox"])
def test_every_loss_scores_by_name_and_leaves_out_its_offset(name):
    if name == "cox":
        phi = lib.cox(FRAME, abs(B), B > 0, offset=B)
    else:
        phi = getattr(lib, name)(FRAME.astype(np.float32), *LOSSES[name], intercept=True)
    x = rng.normal(size=phi.shape)
    assert_allclose(phi.predict(x, NEW_FRAME[NAMES[::-1]]), NEW @ x[:8] + x[8:].sum(axis=0))
    assert_allclose(phi.predict(x), A @ x[:8] + x[8:].sum(axis=0), atol=1e-5)


@pytest.mark.parametrize(
    "stored",
    [
        np.ndarray.tolist,
        scipy.sparse.csc_matrix,
        BCOO.fromdense,
        BCSR.fromdense,
        lambda A: BCOO.fromdense(A, n_batch=1),
        as_function,
    ],
)
@pytest.mark.usefixtures("standard_promotion")
def test_stacks_of_many_outputs_on_every_kind_of_matrix(stored):
    xs = rng.normal(size=(4, 9, 2))
    for own in (A, as_function(A)):
        phi = least_squares(own, np.c_[B, B], intercept=True)
        assert_allclose(phi.predict(xs, stored(NEW)), NEW @ xs[:, :8] + xs[:, 8:])
    assert_allclose(phi.predict(xs[None]), [A @ xs[:, :8] + xs[:, 8:]])


def test_complex_rows_and_unknowns():
    assert_allclose(PHI.predict(X, 1j * NEW), 1j * NEW @ X[:8] + X[8])
    assert_allclose(PHI.predict(1j * X, scipy.sparse.csr_array(NEW)), 1j * (NEW @ X[:8] + X[8]))


@pytest.mark.parametrize("stored", [jnp.asarray, BCOO.fromdense])
def test_transformations(stored):
    xs = np.array([X, 2 * X])
    batched = jax.jit(jax.vmap(lambda phi, x, A: phi.predict(x, A), (None, 0, None)))
    assert_allclose(batched(PHI, xs, stored(NEW)), xs[:, :8] @ NEW.T + xs[:, 8:])
    slope = jax.jit(jax.grad(lambda x, A: PHI.predict(x, A).sum()))(xs, stored(NEW))
    assert_allclose(slope, [[*NEW.sum(axis=0), 5]] * 2)


@pytest.mark.parametrize("kind", [pd.DataFrame, Table])
def test_columns_are_matched_by_name(kind):
    phi, expected = least_squares(kind(FRAME), B, intercept=True), NEW @ X[:8] + X[8]
    wider = kind(NEW_FRAME.assign(note="text")[["note", *NAMES[3:], *NAMES[:3]]])
    assert_allclose(pickle.loads(pickle.dumps(phi)).predict(X, wider), expected)
    assert_allclose(jax.jit(lambda x: phi.predict(x, wider))(X), expected)
    unnamed = least_squares(A, B, intercept=True)
    assert_allclose(unnamed.predict(X, kind(NEW_FRAME.add_prefix("z"))), expected)


def test_names_are_no_part_of_a_program():
    others = (least_squares(own, B, intercept=True) for own in (A, FRAME.add_prefix("z")))
    assert {jax.tree.structure(phi) for phi in others} == {jax.tree.structure(PHI)}


def test_coefficients_by_name():
    chosen = lib.cross_validate(least_squares, FRAME, B, [30.0, 3.0], intercept=True)
    named = named_coefficients(chosen, FRAME)
    assert list(named) == [*NAMES, "(intercept)"]
    assert list(named.values()) == chosen.result.x.tolist()
    fits = lib.path(PHI, np.zeros(9), [30.0, 3.0])
    assert_array_equal(pd.DataFrame(named_coefficients(fits, Table(FRAME))), fits.x)
    square = rng.normal(size=(8, 8, 8))  # a path of a fit of many classes
    assert_array_equal(named_coefficients(square[0], NAMES)["c"], square[0, 2])
    stack = fits._replace(x=square, objective=np.zeros(8))
    assert_array_equal(named_coefficients(stack, FRAME.columns)["c"], square[:, 2])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: PHI.predict(X, NEW[:, 1:]), ValueError, "A has 7 columns, but .* with 8"),
        (lambda: PHI.predict(X, np.ones((2, 9))), ValueError, "Leave out the intercept's"),
        (lambda: PHI.predict(X, NEW[0]), ValueError, "A must be a matrix"),
        (lambda: PHI.predict(X[1:], NEW), ValueError, r"x has shape \(8,\)"),
        (lambda: PHI.predict(X, NEW * np.nan), ValueError, "A must be finite"),
        (lambda: PHI.predict(X, as_function(NEW[:, 1:])), ValueError, r"A takes shape \(7,\)"),
        (lambda: PHI.predict(X, NEW_FRAME.drop(columns="c")), ValueError, "lacks the column 'c'"),
        (lambda: PHI.predict(X, NEW_FRAME[[*NAMES, "b"]]), ValueError, "several are named 'b'"),
        (lambda: jax.device_put(PHI).predict(X, NEW_FRAME), TypeError, "keeps no names"),
        (lambda: lib.huber(A, B).predict(X[1:], 1j * NEW), TypeError, "real numbers"),
        (lambda: named_coefficients(X, A), TypeError, "ndarray has no names"),
        (lambda: named_coefficients(X, NAMES[1:]), ValueError, "7 columns, but x has 9"),
        (lambda: named_coefficients(X, ["a", *NAMES]), ValueError, "would be named 'a'"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
