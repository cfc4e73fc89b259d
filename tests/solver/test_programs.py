"""The cache of compiled programs frees what it drops."""

import gc

import jax
import numpy as np

from pdncg_jax._programs import KEPT, bounded_jit


def test_only_the_programs_last_run_are_kept(compilations):
    double, client = bounded_jit()(lambda x: 2 * x), jax.devices()[0].client

    def alive_after(sizes):
        for size in sizes:
            assert np.sum(np.asarray(double(np.ones(size)))) == 2 * size
            double(np.ones(1))
        gc.collect()
        return len(client.live_executables())

    full = alive_after(range(1, KEPT + 1))
    assert alive_after(range(KEPT + 1, KEPT + 21)) <= full
    assert len(compilations) == KEPT + 20  # the size that kept being run was compiled once
