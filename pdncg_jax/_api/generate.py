"""The paper's sparse least-squares instances, built backwards from their solution."""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._api.arguments import require_integer

_ANGLE = math.pi / 5
_LEAST_SINGULAR_VALUE = 0.1


class Instance(NamedTuple):
    """The problem `0.5 * |A x - b|^2 + tau * |x|_1`, and its only minimiser `x`.

    >>> from pdncg_jax import generate
    >>> A, b, tau, x = generate(8, 100.0)
    >>> A.shape, b.shape, tau, x.shape
    ((16, 8), (16,), 1.0, (8,))
    """

    A: scipy.sparse.csr_array
    b: np.ndarray
    tau: float
    x: np.ndarray


def generate(
    m: int,
    kappa: float,
    *,
    tau: float = 1.0,
    sparsity: float = 0.008,
    spectrum: Literal["log-uniform", "uniform"] = "log-uniform",
    layers: int = 1,
    seed: int = 0,
) -> Instance:
    """Make a sparse l1-regularised least-squares problem whose solution is known.

    The matrix is `A = U diag(s) G'`, where `U` has orthonormal columns and `G` is a product of
    plane rotations. The solution keeps the largest entries of `G @ s**-2`, so it leans on the
    directions of least curvature, and `b` is then solved from the optimality conditions.
    Time and memory are proportional to the entries of `A`.

    Args:
        m: The number of columns. There are `2 * m` rows.
        kappa: The condition number of `A'A`. The least singular value of `A` is 0.1.
        tau: The weight of the l1 norm.
        sparsity: The fraction of `x` that is not zero, rounded to at least one entry.
        spectrum: How the singular values are spread between their two ends.
        layers: The layers of rotations in `G`. A row has up to `2 * layers` entries. One layer
            splits the problem into pairs of columns; more layers chain all the columns together.
        seed: The seed of every random choice.

    Returns:
        An `Instance` of float64 NumPy arrays and a SciPy CSR matrix.

    >>> import numpy as np
    >>> from pdncg_jax import generate
    >>> A, b, tau, x = generate(1000, 1e6)
    >>> A.shape, int(np.count_nonzero(x))
    ((2000, 1000), 8)
    >>> slope = A.T @ (b - A @ x)
    >>> np.allclose(slope[x != 0], tau * np.sign(x[x != 0]))
    True
    """
    require_integer(m, "m", least=2)
    require_integer(layers, "layers", least=1)
    require_integer(seed, "seed", least=0)
    kappa, tau, sparsity = _real("kappa", kappa), _real("tau", tau), _real("sparsity", sparsity)
    if not 1 <= kappa < math.inf:
        raise ValueError(f"kappa must be finite and at least 1, but was {kappa}.")
    if not 0 <= tau < math.inf:
        raise ValueError(f"tau must be finite and non-negative, but was {tau}.")
    if not 0 < sparsity <= 1:
        raise ValueError(f"sparsity must be over 0 and at most 1, but was {sparsity}.")
    if spectrum not in ("log-uniform", "uniform"):
        raise ValueError(f"spectrum must be 'log-uniform' or 'uniform', but was {spectrum!r}.")

    m, layers = int(m), int(layers)
    random = np.random.default_rng(seed)
    singular_values = _singular_values(m, kappa, spectrum, random)
    order = random.permutation(m)
    rotation = _layer(order)  # G'
    for shift in range(1, layers):
        rotation = _layer(np.roll(order, -shift)) @ rotation

    x = rotation.T @ singular_values**-2.0
    zeros = m - max(1, round(sparsity * m))
    x[np.argpartition(np.abs(x), zeros)[:zeros]] = 0.0
    subgradient = np.where(x == 0, random.uniform(-1.0, 1.0, m), np.sign(x))
    b = singular_values * (rotation @ x) + tau * (rotation @ subgradient) / singular_values

    rotation.sort_indices()
    rotation.data *= np.repeat(singular_values, np.diff(rotation.indptr))
    A = scipy.sparse.vstack([rotation, rotation], format="csr")
    A.data[: rotation.nnz] *= math.cos(_ANGLE)
    A.data[rotation.nnz :] *= math.sin(_ANGLE)
    return Instance(A, np.concatenate([math.cos(_ANGLE) * b, math.sin(_ANGLE) * b]), tau, x)


def _singular_values(
    m: int, kappa: float, spectrum: str, random: np.random.Generator
) -> np.ndarray:
    """Draw the spectrum, stretched to touch both ends so that kappa is exact."""
    position = random.random(m)
    position = (position - position.min()) / np.ptp(position)
    if spectrum == "uniform":
        return _LEAST_SINGULAR_VALUE * (1 + position * (math.sqrt(kappa) - 1))
    return _LEAST_SINGULAR_VALUE * math.sqrt(kappa) ** position


def _layer(order: np.ndarray) -> scipy.sparse.csr_array:
    """Rotate each pair of neighbours in `order`. With an odd length the last stays still."""
    m = len(order)
    index_type = np.int32 if 2 * m <= np.iinfo(np.int32).max else np.int64
    first, second = order[: m - 1 : 2], order[1::2]
    columns = np.repeat(np.arange(m, dtype=index_type), 2).reshape(m, 2)
    columns[first, 1], columns[second, 1] = second, first
    values = np.empty((m, 2))
    values[:] = math.cos(_ANGLE), math.sin(_ANGLE)
    values[second, 1] *= -1
    if m % 2:
        values[order[-1]] = 1.0, 0.0
    starts = np.arange(0, 2 * m + 1, 2, dtype=index_type)
    layer = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(m, m))
    layer.eliminate_zeros()
    return layer


def _real(name: str, value: float) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number, but was {value!r}.")
    return float(array)
