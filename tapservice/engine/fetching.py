"""Fetching a user's upload from a URL, without becoming their way into the operator's network."""

import http.client
import ipaddress
import socket
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import IO
from urllib.parse import SplitResult, urljoin, urlsplit

from tapservice import __version__
from tapservice.config import Config
from tapservice.engine.failures import service_trouble
from tapservice.errors import InputError, LimitError

MAX_REDIRECTS = 5
REDIRECTS = (301, 302, 303, 307, 308)
_NAT64 = ipaddress.ip_network("64:ff9b::/96")


def fetch(url: str, target: IO[bytes], config: Config) -> None:
    """Write what the URL holds to `target`, within the operator's limits on size, time and networks."""
    deadline = time.monotonic() + config.upload_seconds
    location = url
    try:
        for _ in range(MAX_REDIRECTS + 1):
            with _request(location, config, deadline) as response:
                if response.status in REDIRECTS and (next_location := response.getheader("Location")):
                    location = urljoin(location, next_location)
                elif response.status == http.client.OK:
                    return _save(response, target, url, config, deadline)
                else:
                    raise InputError(f"The upload {url} cannot be fetched: its server answered {response.status}.")
    except (OSError, http.client.HTTPException, ValueError) as error:
        if trouble := service_trouble(error):
            raise trouble from error
        if time.monotonic() >= deadline:
            raise LimitError(
                f"The upload {url} did not arrive within {config.upload_seconds:g} s. Send the file inline instead."
            ) from None
        raise InputError(f"The upload {url} cannot be fetched ({error}). Check the URL, or send it inline.") from None
    raise InputError(f"The upload {url} redirects more than {MAX_REDIRECTS} times. Give its final URL.")


def is_allowed(address: str, config: Config) -> bool:
    ip = ipaddress.ip_address(address)
    if isinstance(ip, ipaddress.IPv6Address):
        embedded = ipaddress.IPv4Address(int(ip) & 0xFFFFFFFF) if ip in _NAT64 else ip.ipv4_mapped or ip.sixtofour
        ip = embedded or ip
    is_public = ip.is_global and not ip.is_multicast and not ip.is_reserved
    return is_public or any(ip in network for network in config.upload_networks)


@contextmanager
def _request(url: str, config: Config, deadline: float) -> Iterator[http.client.HTTPResponse]:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise InputError(f"The upload {url} is neither an http or https URL nor an inline part (param:NAME).")
    with closing(_connect(parts, config, deadline)) as plain, closing(plain.dup()) as handle:
        # A socket's timeout restarts with each byte, so it cannot stop a server that trickles.
        watchdog = threading.Timer(deadline - time.monotonic(), _cut, [handle])
        watchdog.start()
        try:
            with closing(http.client.HTTPConnection(parts.hostname, parts.port)) as connection:
                secure = parts.scheme == "https"
                connection.sock = (
                    ssl.create_default_context().wrap_socket(plain, server_hostname=parts.hostname) if secure else plain
                )
                path = parts._replace(scheme="", netloc="", fragment="").geturl() or "/"
                headers = {"Host": parts.netloc.rpartition("@")[2], "User-Agent": f"cosmotap/{__version__}"}
                connection.request("GET", path, headers=headers)
                with connection.getresponse() as response:
                    yield response
        finally:
            watchdog.cancel()


def _connect(parts: SplitResult, config: Config, deadline: float) -> socket.socket:
    """Connect to an address that was checked: resolving the name a second time could give another."""
    port = parts.port or (443 if parts.scheme == "https" else 80)
    found = socket.getaddrinfo(parts.hostname, port, type=socket.SOCK_STREAM)
    if not all(is_allowed(str(address[0]), config) for *_, address in found):
        raise InputError(
            f"The upload {parts.geturl()} leads to a private address, which this service may not fetch from. "
            "Send the file inline, or ask the operator to add the network to upload_networks."
        )
    failure: OSError = TimeoutError()
    for family, kind, protocol, _, address in found:
        if (remaining := deadline - time.monotonic()) <= 0:
            break
        candidate = socket.socket(family, kind, protocol)
        candidate.settimeout(remaining)
        try:
            candidate.connect(address)
            return candidate
        except OSError as error:
            candidate.close()
            failure = error
    raise failure


def _cut(handle: socket.socket) -> None:
    with suppress(OSError):
        handle.shutdown(socket.SHUT_RDWR)


def _save(response: http.client.HTTPResponse, target: IO[bytes], url: str, config: Config, deadline: float) -> None:
    size = 0
    while chunk := response.read(1 << 16):
        size += len(chunk)
        if size + (response.length or 0) > config.upload_bytes:
            raise LimitError(f"The upload {url} is larger than the limit of {config.upload_mb:g} MB. Send fewer rows.")
        target.write(chunk)
    if response.length or time.monotonic() >= deadline:
        raise ConnectionError("it ended early")
