"""Joining processes of one machine with `jax.distributed`, on the loopback interface alone."""

import functools
import os
import socket

HOST = "127.0.0.1"
HEARTBEAT = 100  # the seconds of silence after which a process is taken to be dead


def free_port() -> int:
    """A port of the loopback interface on which nothing listens now."""
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def join(port: int, rank: int, count: int) -> None:
    """Join `count` processes. Call it before JAX's first operation."""
    import jax
    from jax._src.lib import _jax

    for name in ("grpc_proxy", "https_proxy", "http_proxy"):  # gRPC would use them even here
        os.environ.pop(name, None)
    # Gloo listens on the address of the host's name, and JAX has no setting to change that.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=HOST
    )
    jax.distributed.initialize(
        coordinator_address=f"{HOST}:{port}",
        coordinator_bind_address=f"{HOST}:{port}",
        num_processes=count,
        process_id=rank,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=HEARTBEAT,
        shutdown_timeout_seconds=5,
    )
