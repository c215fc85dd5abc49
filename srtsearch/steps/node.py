"""`node`: this machine as the head or a member of a cluster."""

import logging
import socket
import time
from contextlib import ExitStack, suppress

import psutil

from srtsearch.cluster import private, session
from srtsearch.cluster.address import (
    has_token,
    host_and_port,
    own_address_towards,
    reachable,
    token_file,
    write_token,
)
from srtsearch.cluster.scratch import scratch_folder
from srtsearch.environment import available_cores, available_memory, variables
from srtsearch.errors import InputError, SrtsearchError
from srtsearch.messages import log
from srtsearch.servers import end_processes


def node(
    address: str,
    *,
    head: bool = False,
    cores: int | None = None,
    gpus: int | None = None,
    wait: float = 600,
) -> None:
    """Serve as a node of a Ray cluster until interrupted. It calls no host outside the cluster.

    Args:
        address: The head's HOST:PORT, the same on every node.
        head: Whether this machine is the head. It writes a token if there is none.
        cores: The CPU cores to offer; by default all that this process may use.
        gpus: The GPUs to offer; by default all that are visible.
        wait: How many seconds to wait for the head to come up, or to be within reach again.
    """
    address = reachable(address)
    place = host_and_port(address)
    if "://" in address or not place or not 1024 <= place[1] < 65536:
        raise InputError(f"{address}: expected the head's HOST:PORT, with a port from 1024")
    if min(cores or 0, gpus or 0) < 0:
        raise InputError("--cores and --gpus cannot be negative")
    cores = available_cores() if cores is None else cores
    if head:
        _serve(address, *_as_head(*place), cores, gpus, head=True)
        raise SrtsearchError("this node has stopped")
    membership = _as_member(*place, wait)
    while True:
        _serve(address, *membership, cores, gpus, head=False)
        # Ray ends a node that has been cut off, and would never take that one back.
        log.warning("this node has lost its head, and waits %g s to join it again", wait)
        try:
            membership = _as_member(*place, wait)
        except SrtsearchError:
            raise SrtsearchError("this node has stopped; its head is gone") from None


def _serve(
    address: str, own: str, role: dict[str, object], cores: int, gpus: int | None, head: bool
) -> None:
    """Run Ray's processes until one of them ends."""
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_folder())
        stack.enter_context(variables(session.QUIET | session.OF_A_NODE))
        stack.enter_context(private.quiet_nodes())
        stack.callback(
            lambda: end_processes(session.with_descendants(session.processes_using(scratch)))
        )
        logging.getLogger("ray").setLevel(logging.CRITICAL)
        try:
            private.start_node(
                head,
                node_ip_address=own,
                num_cpus=cores,
                num_gpus=gpus,
                memory=max(available_memory() - session.RESERVED_BYTES, 2**20),
                resources=session.NO_TPU,
                temp_dir=str(scratch),
                include_log_monitor=False,
                **role,
            )
        except SrtsearchError:
            raise
        except Exception as error:
            # Ray raises plain exceptions here.
            failure = SrtsearchError(f"the head did not start: {error}")
            raise failure if head else session.cannot_join(address, error) from error
        log.info("%s %s with %d core(s), until Ctrl-C", ("Joined", "Head at")[head], address, cores)
        _watch(session.processes_using(scratch))


def _as_head(host: str, port: int) -> tuple[str, dict[str, object]]:
    try:
        family, *_, place = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(place, family=family).close()
    except OSError as error:
        raise InputError(
            f"{host}:{port}: a head needs an address of this machine and a free port "
            f"({error.strerror})"
        ) from error
    if not has_token():
        write_token()
        log.info("Wrote a token to %s. Every node needs that file", token_file())
    role = {"gcs_server_port": port, "no_monitor": True, "include_dashboard": False}
    return str(place[0]), dict(role)


def _as_member(host: str, port: int, wait: float) -> tuple[str, dict[str, object]]:
    try:
        own = own_address_towards(host, port, wait)
    except OSError as error:
        raise session.cannot_join(f"{host}:{port}", error) from error
    # Only now: a head that shares this home folder has just written it.
    if not has_token():
        raise InputError(f"no token: copy {token_file()} from the head, or set RAY_AUTH_TOKEN")
    return own, {"gcs_address": f"[{host}]:{port}" if ":" in host else f"{host}:{port}"}


def _watch(processes: list[psutil.Process]) -> None:
    """Return when any of them ends."""
    with suppress(psutil.Error):
        while all(process.status() != psutil.STATUS_ZOMBIE for process in processes):
            time.sleep(0.5)
