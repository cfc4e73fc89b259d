"""The benchmark problems and their loader. Importing this needs neither JAX nor the package."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

CACHE_VARIABLE = "PDNCG_BENCH_CACHE"
SQUARES, LOGISTIC = "least_squares", "logistic"

Matrix = Any  # a NumPy array or a SciPy sparse array


class Problem(NamedTuple):
    """Minimise `loss(A @ x, b) + tau * |x|_1`. Logistic labels are -1 and 1."""

    name: str
    kind: str
    A: Matrix
    b: np.ndarray
    loss: str
    tau: float
    optimum: float

    def objective(self, x: np.ndarray) -> float:
        """The objective, worked out in NumPy."""
        x = np.asarray(x, dtype=np.float64).ravel()
        return self.fit(self.A @ x) + self.tau * float(np.abs(x).sum())

    def objectives(self, xs: np.ndarray, taus: np.ndarray) -> np.ndarray:
        """The objective of each row of `xs`, at its own tau."""
        xs = np.asarray(xs, dtype=np.float64)
        used = np.flatnonzero((xs != 0).any(axis=0))
        xs = xs[:, used]
        fits = [self.fit(scores) for scores in (self.A[:, used] @ xs.T).T]
        return np.array(fits) + np.asarray(taus) * np.abs(xs).sum(axis=1)

    def fit(self, scores: np.ndarray) -> float:
        """The loss at `scores = A @ x`."""
        if self.loss == LOGISTIC:
            return float(np.logaddexp(0.0, -self.b * scores).sum())
        return 0.5 * float(np.square(scores - self.b).sum())

    def error(self, x: np.ndarray) -> float:
        """The relative error of the objective; NaN if the optimum is not known."""
        return self.objective(x) / self.optimum - 1

    def tau_max(self) -> float:
        """The least tau whose solution is zero."""
        return float(np.abs(self.A.T @ self.b).max()) / (2 if self.loss == LOGISTIC else 1)

    def with_tau(self, tau: float) -> "Problem":
        """The same data at another tau, where the optimum is not known."""
        return self if tau == self.tau else self._replace(tau=tau, optimum=np.nan)

    def matrix_bytes(self) -> int:
        """The memory that the matrix occupies."""
        if scipy.sparse.issparse(self.A):
            return self.A.data.nbytes + self.A.indices.nbytes + self.A.indptr.nbytes
        return self.A.nbytes


class FromFile(NamedTuple):
    """A problem read from the data folder. A duality gap under 1e-10 proves its optimum."""

    kind: str
    file: str
    loss: str
    tau: float
    optimum: float
    form: str = "sparse"  # or "dense", "centred", or "septic": all monomials up to degree 7


class Planted(NamedTuple):
    """A problem made by `pdncg_jax.generate`."""

    kind: str
    m: int
    kappa: float
    layers: int = 1


class Peaks(NamedTuple):
    """Positive spikes under a Gaussian blur of this width: an m x m band matrix."""

    kind: str
    m: int
    width: int
    tau: float
    optimum: float
    loss: str = SQUARES


_NEWS, _REUTERS = "news20_unigram.svm.xz", "reuters21578_acq_bigram.svm.xz"
_HOUSING = "housing_scale.svm.xz"

# "hard" problems are ill-conditioned; "easy" ones suit coordinate descent.
PROBLEMS: dict[str, FromFile | Planted | Peaks] = {
    "gasoline": FromFile("hard", "gasoline.svm.xz", SQUARES, 2.15e-4, 0.312028584977, "centred"),
    "tecator": FromFile("hard", "tecator_fat.svm.xz", SQUARES, 0.0773, 850.834643725, "centred"),
    "corn": FromFile("hard", "corn.svm.xz", SQUARES, 2.08e-5, 0.0290173625456, "centred"),
    "illc1033": FromFile("hard", "illc1033.mtx.gz", SQUARES, 3.32e-4, 41.9458127803),
    "illc1850": FromFile("hard", "illc1850.mtx.gz", SQUARES, 3.32e-3, 914.344919985),
    "mpg7": FromFile("hard", "mpg_scale.svm.xz", SQUARES, 0.919, 890.313464065, "septic"),
    "abalone7": FromFile("hard", "abalone_scale.svm.xz", SQUARES, 4.15, 9272.06204445, "septic"),
    "housing7-3": FromFile("hard", _HOUSING, SQUARES, 11.4, 2774.72626408, "septic"),
    "housing7-4": FromFile("hard", _HOUSING, SQUARES, 1.14, 920.207383388, "septic"),
    "madelon": FromFile("hard", "madelon.svm.xz", LOGISTIC, 1.0, 1423.7976219, "dense"),
    "rotated-1e8": Planted("hard", 2**16, 1e8),
    "rotated-1e12": Planted("hard", 2**16, 1e12),
    "peaks": Peaks("hard", 1500, 4, 0.15, 410.646632565),
    "news20": FromFile("easy", _NEWS, LOGISTIC, 0.04, 806.134607354),
    "news20-bigram": FromFile("easy", "news20_bigram.svm.xz", LOGISTIC, 0.04, 1122.37856794),
    "reuters": FromFile("easy", _REUTERS, LOGISTIC, 0.04, 309.82039686),
    "news20-sparser": FromFile("easy", _NEWS, LOGISTIC, 0.684, 4329.83775931),
    "news20-lasso": FromFile("easy", _NEWS, SQUARES, 1.37, 3172.3533966),
    "a9a": FromFile("easy", "a9a.svm.xz", LOGISTIC, 1.0, 10558.7233706),
    "w8a": FromFile("easy", "w8a.svm.xz", LOGISTIC, 0.04, 5545.59514254),
    "riboflavin": FromFile("easy", "riboflavin.svm.xz", SQUARES, 0.565, 3.05980298316, "centred"),
    "leukemia": FromFile("easy", "leukemia.svm.xz", LOGISTIC, 2940.0, 6.43429983924, "dense"),
    "rotated-1e2": Planted("easy", 2**20, 1e2),
}


def load(name: str, data_dir: str | Path) -> Problem:
    """Load one of `PROBLEMS`, by way of the folder named in `PDNCG_BENCH_CACHE` if that is set."""
    if name not in PROBLEMS:
        raise ValueError(f"No problem is named {name!r}. Choose from {', '.join(PROBLEMS)}.")
    row = PROBLEMS[name]
    folder = os.environ.get(CACHE_VARIABLE)
    cached = Path(folder, f"{name}.npz") if folder else None
    if cached is not None and cached.exists():
        problem = restore(cached)
        if problem.name == name and _agrees(problem, row):
            return problem
    if isinstance(row, Planted):
        problem = plant(row)[0]._replace(name=name)
    else:
        if isinstance(row, Peaks):
            A, b = _blurred_spikes(row.m, row.width)
        else:
            A, b = _prepare(*read(Path(data_dir, row.file)), row.form, row.loss)
        problem = Problem(name, row.kind, A, b, row.loss, row.tau, row.optimum)
    if cached is not None:
        save(problem, cached)
    return problem


def plant(row: Planted) -> tuple[Problem, np.ndarray]:
    """A generated problem and its solution."""
    from pdncg_jax import generate

    A, b, tau, x = generate(row.m, row.kappa, layers=row.layers)
    problem = Problem(f"m={row.m} kappa={row.kappa:.0e}", row.kind, A, b, SQUARES, tau, np.nan)
    return problem._replace(optimum=problem.objective(x)), x


def load_file(path: Path, fraction: float) -> Problem:
    """Any data file at a fraction of its tau_max. Two distinct targets mean logistic loss."""
    A, b = read(path)
    loss = LOGISTIC if len(np.unique(b)) == 2 else SQUARES
    A, b = _prepare(A, b, "dense" if 3 * A.nnz > A.shape[0] * A.shape[1] else "sparse", loss)
    name = re.sub(r"(\.(svm|mtx))?(\.(gz|bz2|xz))?$", "", path.name)
    problem = Problem(name, "other", A, b, loss, np.nan, np.nan)
    return problem.with_tau(fraction * problem.tau_max())


def other_files(data_dir: str | Path) -> list[Path]:
    """The data files of the folder that none of `PROBLEMS` uses."""
    used = {row.file for row in PROBLEMS.values() if isinstance(row, FromFile)}
    files = [*Path(data_dir).glob("*.svm*"), *Path(data_dir).glob("*.mtx*")]
    return sorted(file for file in files if file.name not in used and "_rhs1" not in file.name)


def read(path: Path) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Read a LIBSVM file, or a Matrix Market file beside its `_rhs1` right-hand side."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing: docs/benchmarks.md lists the data files.")
    if ".mtx" in path.suffixes:
        right_side = scipy.io.mmread(path.with_name(path.name.replace(".mtx", "_rhs1.mtx")))
        A, b = scipy.io.mmread(path, spmatrix=False), np.ravel(right_side)
    else:
        import lzma

        from sklearn.datasets import load_svmlight_file

        if path.suffix == ".xz":
            with lzma.open(path) as stream:
                A, b = load_svmlight_file(stream)
        else:
            A, b = load_svmlight_file(str(path))
    A = scipy.sparse.csr_array(A, dtype=np.float64)
    A.eliminate_zeros()
    A.sum_duplicates()
    if max(A.nnz, *A.shape) <= np.iinfo(np.int32).max:  # the peers take only narrow indices
        A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, b.astype(np.float64)


def save(problem: Problem, path: Path) -> None:
    """Write a problem in a form that any version of NumPy reads quickly."""
    fields = problem._asdict()
    if scipy.sparse.issparse(problem.A):
        A = scipy.sparse.csr_array(fields.pop("A"))
        fields.update(data=A.data, indices=A.indices, indptr=A.indptr, shape=A.shape)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.stem}.{os.getpid()}.partial.npz")
    np.savez(partial, **fields)
    partial.replace(path)


def restore(path: str | Path) -> Problem:
    """Read what `save` wrote."""
    with np.load(path) as file:
        if "A" in file:
            A = file["A"]
        else:
            parts = file["data"], file["indices"], file["indptr"]
            A = scipy.sparse.csr_array(parts, shape=tuple(file["shape"].tolist()))
        name, kind, loss = (str(file[key]) for key in ("name", "kind", "loss"))
        return Problem(name, kind, A, file["b"], loss, float(file["tau"]), float(file["optimum"]))


def _agrees(problem: Problem, row: FromFile | Planted | Peaks) -> bool:
    """Whether a cached problem still matches its row of `PROBLEMS`."""
    if isinstance(row, Planted):
        return problem.A.shape[1] == row.m
    return (problem.loss, problem.tau, problem.optimum) == (row.loss, row.tau, row.optimum)


def _blurred_spikes(size: int, width: int) -> tuple[Matrix, np.ndarray]:
    offsets = np.arange(-4 * width, 4 * width + 1)
    heights = np.exp(-0.5 * (offsets / width) ** 2)
    A = scipy.sparse.diags_array(list(heights), offsets=offsets, shape=(size, size), format="csr")
    random = np.random.default_rng(1)
    spikes = np.where(random.random(size) < 0.1, 10 ** random.uniform(0, 2, size), 0)
    return A, A @ spikes + 0.1 * random.normal(size=size)


def _prepare(A: Matrix, b: np.ndarray, form: str, loss: str) -> tuple[Matrix, np.ndarray]:
    if loss == LOGISTIC:
        b = np.where(b == b.max(), 1.0, -1.0)
    if form == "sparse":
        return A, b
    A = A.toarray()
    if form == "centred":
        return A - A.mean(axis=0), b - b.mean()
    if form == "septic":
        from sklearn.preprocessing import PolynomialFeatures

        return PolynomialFeatures(7).fit_transform(A), b
    return A, b
