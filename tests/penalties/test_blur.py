"""The preconditioner's correction for a blur under total variation."""

import jax
import numpy as np
import pytest
import scipy.linalg

from pdncg_jax._newton.coupled import _Blur

SIZE = 128
PLACES = np.arange(SIZE)
KERNEL = np.exp(-(np.minimum(PLACES, SIZE - PLACES) ** 2) / 8)
PERIODIC, PADDED = scipy.linalg.circulant(KERNEL), np.exp(-((PLACES - PLACES[:, None]) ** 2) / 8)


def blur_of(matrix):
    hessian = matrix.T @ matrix
    return _Blur(lambda v: hessian @ v, (SIZE,), np.ones(SIZE)), hessian


@pytest.mark.parametrize(
    ("matrix", "found"),
    [
        (PERIODIC, True),
        (PADDED, True),
        (np.eye(SIZE), False),
        (PERIODIC * (PLACES % 2 == 0), False),
    ],
    ids=["periodic", "padded", "denoising", "not a convolution"],
)
def test_only_a_blur_is_taken_for_one(matrix, found):
    assert bool(blur_of(matrix)[0].found) == found


def test_the_correction_is_positive_definite_and_better_conditioned():
    blur, hessian = blur_of(PERIODIC / KERNEL.sum())
    differences = np.diff(np.eye(SIZE), axis=0)
    stiffness = np.where(PLACES[1:] < SIZE // 3, 1e3, 1e-4)  # a flat run, and a textured one
    penalty = differences.T * stiffness @ differences
    plain = np.linalg.inv(penalty + float(blur.mean) * np.eye(SIZE))
    corrected = np.asarray(jax.vmap(lambda r: blur.around(lambda v: plain @ v, r))(np.eye(SIZE)))

    def condition(inverse):
        values = np.linalg.eigvals(inverse @ (hessian + penalty)).real
        assert values.min() > 0
        return values.max() / values.min()

    assert condition(corrected) < condition(plain) / 10
