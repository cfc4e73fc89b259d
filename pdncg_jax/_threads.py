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
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads the BLAS that JAX's Cholesky calls)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_GRAIN = 500_000  # the least work, in entries, that pays for a thread
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each running solve; the first undoes the limit


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
        _disown()
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
                _disown()


def _disown() -> None:
    """threadpoolctl 3.8 heeds only the thread that last set a limit, until that leaves a `with`."""
    with _controller().limit(limits=None):
        pass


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
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _cores() -> int:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, 8)
