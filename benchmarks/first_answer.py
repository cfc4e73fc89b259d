"""Time what a new process pays for its first fits, with an empty cache and with a warm one.

    python -m benchmarks.first_answer

The fits are `Lasso` and `LassoCV` on scikit-learn's diabetes data, and `LogisticRegression` on its
standardised breast cancer data, one after another. The cache is a temporary folder.
"""

import importlib
import os
import tempfile
import time
from collections.abc import Iterator, Sequence

from benchmarks.harness import cli
from benchmarks.harness.isolate import Record, Worker, timed

_FITS = ("Lasso", "LassoCV", "LogisticRegression")
_IMPORTS = ("jax", "pdncg_jax")

# A row's label, the module with its estimators, and how many of the data's rows it leaves out.
_PROCESSES = (
    ("pdncg, empty cache", "pdncg_jax.sklearn", 0),
    ("pdncg, warm cache", "pdncg_jax.sklearn", 0),
    ("pdncg, warm cache, other data", "pdncg_jax.sklearn", 7),
    ("scikit-learn", "sklearn.linear_model", 0),
)


def fit(module: str, dropped: int, cache: str, cap: float) -> Iterator[Record]:
    """Time the imports, and then each fit."""
    os.environ["PDNCG_CACHE_DIR"] = cache
    for name in _IMPORTS if module.startswith("pdncg") else ():
        start = time.perf_counter()
        importlib.import_module(name)
        yield {name: time.perf_counter() - start}
    from sklearn.datasets import load_breast_cancer, load_diabetes
    from sklearn.preprocessing import scale

    models = importlib.import_module(module)
    diabetes = [array[dropped:] for array in load_diabetes(return_X_y=True)]
    X, y = (array[dropped:] for array in load_breast_cancer(return_X_y=True))
    cases = [
        (models.Lasso(alpha=0.1), diabetes),
        (models.LassoCV(), diabetes),
        (models.LogisticRegression(l1_ratio=1, solver="liblinear"), (scale(X), y)),
    ]
    total = 0.0
    for name, (model, data) in zip(_FITS, cases, strict=True):
        seconds, _ = timed(lambda model=model, data=data: model.fit(*data), cap)
        total += seconds
        yield {name: seconds}
    yield {"total": total, "programs": len(os.listdir(cache))}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = cli.parser(__doc__, 60, "seconds for each fit").parse_args(arguments)
    results = {}
    with tempfile.TemporaryDirectory(prefix="pdncg-bench-") as cache:
        for label, module, dropped in _PROCESSES:
            task = {"module": module, "dropped": dropped, "cache": cache, "cap": options.cap}
            with Worker(options.memory) as worker:
                results[label] = worker.run("benchmarks.first_answer:fit", **task)
    header = ["process", "import jax", "then pdncg_jax", *_FITS, "the three fits"]
    rows = [
        [label, *(cli.number(record.get(key)) for key in (*_IMPORTS, *_FITS, "total"))]
        for label, record in results.items()
    ]
    cli.write_results(options.out, "first-answer", results)
    cli.publish(
        options.out, "first-answer", cli.table(header, rows), f"Seconds. {cli.hardware([])}"
    )
    return int(any("stopped" in record for record in results.values()))


if __name__ == "__main__":
    raise SystemExit(main())
