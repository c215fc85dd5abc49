"""Where a cluster is, and the token that opens it."""

import ipaddress
import os
import secrets
import socket
import time
from pathlib import Path

import psutil

from srtsearch.errors import InputError

LOCAL = "local"
CONNECT_SECONDS = 10
ROUTES = Path("/proc/net/route")


class _Unset(str):
    """The default of an `address` argument, which unlike a given "local" yields to RAY_ADDRESS."""


UNSET = _Unset(LOCAL)


def cluster_address(given: str | None) -> str:
    """ "local", "auto" or HOST:PORT."""
    unset = given is None or given is UNSET
    address = (os.environ.get("RAY_ADDRESS") if unset else given) or LOCAL
    if "://" in address:
        scheme = address.partition("://")[0]
        what = "Ray Client" if scheme == "ray" else "a web server"
        raise InputError(
            f"{'RAY_ADDRESS' if unset else 'compute.address'}: {scheme}:// leads to {what}, which "
            "cannot run a sweep; run it on a node of the cluster, with the head's HOST:PORT"
        )
    return address


def host_and_port(address: str) -> tuple[str, int] | None:
    host, _, port = address.rpartition(":")
    return (host.strip("[]"), int(port)) if host and port.isdecimal() else None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def reachable(address: str) -> str:
    """The same, unless it names this machine by a name that leads to loopback only here.

    Debian's /etc/hosts gives a machine's own name 127.0.1.1, which Ray would tell others.
    """
    if not (place := host_and_port(address)) or is_loopback(place[0]):
        return address
    try:
        found = str(socket.getaddrinfo(*place, type=socket.SOCK_STREAM)[0][4][0])
    except (OSError, OverflowError):
        return address
    if not is_loopback(found):
        return address
    own = _outward_addresses()
    if len(own) > 1:
        raise InputError(
            f"{place[0]} is {found} here, which other nodes cannot reach; in its place, give the "
            f"one of this machine's addresses that they can: {', '.join(own)}"
        )
    return f"{own[0] if own else '127.0.0.1'}:{place[1]}"


def _outward_addresses() -> list[str]:
    """Those of the interface with the default route, or without one, of all that are up."""
    is_up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    routes = map(str.split, ROUTES.read_text().splitlines()) if ROUTES.exists() else ()
    default = {name for name, target, *_ in routes if target == "00000000"}
    return [
        each.address
        for name, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if name in (default or is_up)
        and each.family == socket.AF_INET
        and not is_loopback(each.address)
    ]


def own_address_towards(host: str, port: int, wait: float = 0) -> str:
    """This machine's address on the way to a port; OSError if that does not answer in time."""
    deadline = time.monotonic() + wait
    while True:
        try:
            with socket.create_connection((host, port), CONNECT_SECONDS) as connection:
                return str(connection.getsockname()[0])
        except OSError as error:
            if time.monotonic() > deadline or isinstance(error, socket.gaierror):
                raise
        time.sleep(0.5)


def token_file() -> Path:
    """Where Ray itself looks."""
    return Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or Path.home() / ".ray" / "auth_token")


def has_token() -> bool:
    return bool(os.environ.get("RAY_AUTH_TOKEN")) or token_file().is_file()


def write_token() -> None:
    """Written aside and linked, so that a node on a shared disk never reads half of it."""
    path = token_file()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}")
    try:
        draft.touch(0o600)
        draft.write_text(secrets.token_hex(32))
        path.hardlink_to(draft)
    except FileExistsError:
        pass
    finally:
        draft.unlink(missing_ok=True)
