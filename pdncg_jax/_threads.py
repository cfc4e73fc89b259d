"""How the host uses its cores.

OpenBLAS's threads spin while they wait. If another process holds a core, a Cholesky
factorisation then takes a hundred times longer, and even on a quiet machine they crowd out XLA's
threads. So BLAS gets one thread while a solve runs, and large passes are split over threads that
sleep when they wait.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from itertools import pairwise
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX's Cholesky calls)
from threadpoolctl import LibController, ThreadpoolController

T = TypeVar("T")

_GRAIN = 500_000  # the least work, in entries, that pays for a thread
_owed: dict[LibController, int] = {}  # counts that another thread kept a solve from restoring


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, if this is the main thread.

    The count belongs to the whole process. A `threadpool_limits` that another thread entered
    meanwhile would note our 1, and put it back for good. Workers therefore leave the count alone,
    and if a worker overlaps the main thread in that way, the next solve mends it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {}
    for library in _blas().lib_controllers:
        count, owed = library.num_threads, _owed.pop(library, 1)
        if (count := owed if count == 1 else count) != 1 and _set(library, 1):
            earlier[library] = count
    try:
        yield
    finally:
        for library, count in earlier.items():
            if library.num_threads != 1 or not _set(library, count):
                _owed[library] = count


def _set(library: LibController, count: int) -> bool:
    """Whether the count could be set.

    threadpoolctl 3.8 heeds only the thread that last set a limit, until that leaves a `with`.
    """
    library.set_num_threads(count)
    with _nothing().limit(limits=None):
        return library.num_threads == count


def in_parts(work: Callable[[slice], T], length: int, entries: float) -> list[T]:
    """Call `work` on consecutive slices of `range(length)`, side by side if that pays."""
    count = int(min(_cores(), entries // _GRAIN, length))
    if count <= 1:
        return [work(slice(0, length))]
    parts = [slice(a, b) for a, b in pairwise(length * i // count for i in range(count + 1))]
    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(copy_context().run, work, part) for part in parts[1:]]
        return [work(parts[0]), *(other.result() for other in others)]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _nothing() -> ThreadpoolController:
    return _blas().select(user_api=[])


@cache
def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 8)
