"""What the working sets ask of a matrix, whether it is dense, sparse or sharded.

An intercept is one more column, of ones. A store may be padded with zeros, so that problems of
similar size share compiled programs.
"""

from math import inf
from typing import Any, NamedTuple, Protocol

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._matrices.tiles import TiledGram

CLUSTER = 16  # the most columns in a cluster
RARE = 256  # the most entries in a column that counts as rare
SHORT_ROWS = 4  # entries, up to which clusters cost no more than the diagonal
LONG_ROWS = 16  # and beyond which only the rare columns are clustered


class Profile(NamedTuple):
    """What the costs of using a matrix depend on."""

    rows: int
    columns: int
    entries: float
    pairs: float  # of entries that share a row
    dense: bool
    has_rows: bool = True  # whether each device has all the entries of a dense matrix's rows
    fill: float | None = None  # tiles in a row of the sparse factor, if one has been planned
    search: float = inf  # the work of looking for a sparser one, in `pairs`
    blocks: bool = False  # whether clusters are known to hold the whole Gram matrix

    @classmethod
    def of_dense(cls, rows: int, columns: int) -> "Profile":
        return cls(rows, columns, rows * columns, rows * columns**2, True)

    @property
    def row_length(self) -> float:
        return self.pairs / max(self.entries, 1)

    def restricted(self, columns: int) -> "Profile":
        """A guess for some of the columns. The sparse ones that a solve needs tend to be full."""
        if columns == self.columns:
            return self
        share = (columns / self.columns) ** (1 if self.dense or self.fill else 0.5)
        entries, pairs = share * self.entries, share**2 * self.pairs
        return self._replace(columns=columns, entries=entries, pairs=pairs)


class Submatrix(Protocol):
    """Some columns of a store."""

    @property
    def profile(self) -> Profile:
        """Only for known values."""

    @property
    def row_length(self) -> Any:
        """The length of the row in which a typical entry of a sparse matrix lies."""

    def laid_out(self, light: Array | None) -> "Submatrix":
        """Made ready for what follows. CG may leave the `light` rows out of its products."""

    @property
    def operator(self) -> Operator:
        """The matrix for the compiled loop."""

    def read(self, array: Array) -> Array:
        """`array` in the library that holds the matrix."""

    def on_rows(self, array: Array) -> Array:
        """The rows of `array` that `operator` has."""

    def matvec(self, v: Array) -> Array: ...

    def rmatvec(self, r: Array) -> Array: ...

    def gram(self, weights: Array) -> Array:
        """`A.T @ diag(w) @ A` for each column `w` of `weights`."""

    def tiled_gram(self, weights: Array) -> TiledGram:
        """The same, if the profile has a `fill`."""

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        """The members and Gram blocks of clusters of correlated sparse columns.

        If `rare`, they are made only of the columns `among` that have few entries.
        """


class Store(Protocol):
    @property
    def dense(self) -> bool: ...

    @property
    def profile(self) -> Profile: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    def matvec(self, v: Array) -> Array: ...

    def rmatvec(self, r: Array) -> Array: ...

    def column_norms(self) -> Array: ...

    def restrict(self, columns: Array, quadratic: bool) -> Submatrix:
        """These columns, which rise. Any past the last are zero.

        A `quadratic` loss needs no rows but those that the columns touch.
        """
