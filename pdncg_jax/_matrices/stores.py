"""What the working sets ask of a matrix, whether it is dense, sparse or sharded.

An intercept is one more column, of ones. A store may be padded with zeros, so that problems of
similar size share compiled programs.
"""

from typing import Any, Protocol

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._matrices.row_plans import RowPlan

CLUSTER = 16  # the most columns in a cluster
RARE = 256  # the most entries in a column that counts as rare


class Part(Protocol):
    """Some columns of a store."""

    @property
    def cost(self) -> Any:
        """The work of a sparse Gram matrix, counted in products with a vector."""

    @property
    def costly(self) -> Any:
        """Whether a Newton step on these columns costs more than a pass over the store."""

    def laid_out(self, light: Array | None) -> "Part":
        """Made ready for what follows. CG may leave the `light` rows out of its products."""

    @property
    def operator(self) -> Operator:
        """The matrix for the compiled loop."""

    def read(self, array: Array) -> Array:
        """`array` in the library that holds the matrix."""

    def on_rows(self, array: Array) -> Array:
        """The rows of `array` that `operator` has."""

    def push(self, v: Array) -> Array: ...

    def pull(self, r: Array) -> Array: ...

    def gram(self, weights: Array) -> Array:
        """`A.T @ diag(w) @ A` for each column `w` of `weights`."""

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        """The members and Gram blocks of clusters of correlated sparse columns.

        If `rare`, they are made only of the columns `among` that have few entries.
        """


class Store(Protocol):
    @property
    def dense(self) -> bool: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def push(self, v: Array) -> Array: ...

    def pull(self, r: Array) -> Array: ...

    def squared_norms(self) -> Array: ...

    def plan(self, most: float, per_entry: float, thorough: bool) -> RowPlan | None:
        """A plan for factorising the whole Gram matrix within both limits on flops, if any.

        Unless the search is `thorough`, it finds only that of a band matrix.
        """

    def restrict(self, columns: Array, quadratic: bool) -> Part:
        """These columns, which rise. Any past the last are zero.

        A `quadratic` loss needs no rows but those that the columns touch.
        """
