"""`as_optax` inside ordinary optax training loops."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import as_optax
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

A, B = reference.regression()
Y = reference.classification()[1]
MU = 1e-3


def test_a_jitted_loop_on_a_pytree_with_batch_keywords():
    optimiser = optax.chain(optax.identity(), as_optax({"b": 0.0, "w": 3.0}, MU))

    def loss(params, inputs, labels):
        return optax.sigmoid_binary_cross_entropy(inputs @ params["w"] + params["b"], labels).sum()

    @jax.jit
    def train(params, state, **batch):
        value, grad = jax.value_and_grad(loss)(params, **batch)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, epoch=0, **batch
        )
        return optax.apply_updates(params, updates), state

    params = {"b": jnp.zeros(()), "w": jnp.zeros(COLUMNS)}
    state = optimiser.init(params)
    for _ in range(30):
        params, state = train(params, state, inputs=A, labels=Y > 0)
    dense, tau = Logistic(np.c_[A, np.ones(ROWS)], Y), np.append(ZERO + 3, 0)
    assert_allclose(np.append(params["w"], params["b"]), reference.minimiser(dense, tau, MU), 1e-6)
    assert optax.tree.get(state, "decrement") < 1e-14


def test_the_loop_of_optax_lbfgs_works_unchanged():
    optimiser, loss = as_optax(3.0, MU), softplus(A, Y)

    def advance(carry):
        x, state, count = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state, count + 1

    def unfinished(carry):
        return (carry[1].decrement > 1e-16) & (carry[2] < 100)

    x, _, count = jax.lax.while_loop(unfinished, advance, (ZERO, optimiser.init(ZERO), 0))
    assert count < 40
    assert_allclose(x, reference.minimiser(Logistic(A, Y), 3.0, MU), rtol=1e-6)


def test_each_update_is_the_papers_step():
    optimiser, x = as_optax(5.0, MU), ZERO
    state = optimiser.init(x)
    for _ in range(3):
        expected = reference.step(Squares(A, B), np.asarray(x), np.asarray(state.y), 5.0, MU)
        updates, state = optimiser.update(ZERO, state, x, value_fn=squares(A, B))
        x = optax.apply_updates(x, updates)
        assert_allclose([x, state.y], expected[:2], atol=1e-9)


def test_misuse():
    optimiser = as_optax(1.0, MU)
    with pytest.raises(TypeError, match="value_fn"):
        optimiser.update(ZERO, optimiser.init(ZERO), ZERO)
    with pytest.raises(ValueError, match="mu must be positive"):
        as_optax(1.0, None).init(ZERO)
    with pytest.raises(ValueError, match="tau must be"):
        as_optax(-1.0, MU).init(ZERO)
