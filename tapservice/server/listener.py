"""Opens the listening socket. The supervisor owns it, so that clients wait while gunicorn restarts."""

import errno
import ipaddress
import socket
import struct

from tapservice.errors import CosmotapError

BACKLOG = 2048
_REMEDIES = {
    errno.EADDRINUSE: "Stop the program that uses it, or choose another with --port.",
    errno.EACCES: "Only root may use a port below 1024; choose another with --port.",
}


def listen(host: str, port: int, stall_seconds: float) -> socket.socket:
    """Return a socket whose connections fail when a send or a receive has made no progress for `stall_seconds`."""
    if not 0 <= port <= 65535:
        raise CosmotapError(f"There is no port {port}. Give --port a number up to 65535, or 0 for any free one.")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
        # IPv4 first: of `localhost`, that is the address that every client tries.
        family, *_, address = min(found, key=lambda each: each[0])
        listener = socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=address[0] == "::")
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", 0)
        cause = getattr(error, "strerror", str(error)).partition(" (while")[0]
        remedy = _REMEDIES.get(code, "Give --host an address of this machine, or 0.0.0.0 for all of them.")
        raise CosmotapError(f"Cannot listen on {host}, port {port}: {cause}. {remedy}") from None
    timeout = struct.pack("ll", *divmod(max(round(stall_seconds * 1e6), 1), 10**6))
    for option in (socket.SO_SNDTIMEO, socket.SO_RCVTIMEO):
        listener.setsockopt(socket.SOL_SOCKET, option, timeout)
    # gunicorn sets this too, but not for those who connect before it has started. Their replies would wait 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def local_address(listener: socket.socket) -> tuple[str, int]:
    """Return the host and port at which this machine reaches the socket."""
    host, port = listener.getsockname()[:2]
    return "127.0.0.1" if ipaddress.ip_address(host).is_unspecified else host, port


def local_url(listener: socket.socket) -> str:
    host, port = local_address(listener)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
