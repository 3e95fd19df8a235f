"""Fetches an upload from a URL, without giving its user a way into the operator's network."""

import http.client
import ipaddress
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import IO
from urllib.parse import SplitResult, urljoin, urlsplit

from tapservice import __version__
from tapservice.config import Config
from tapservice.db.errors import explain_outage
from tapservice.errors import InputError, LimitError
from tapservice.jobs.cancellation import with_deadline

MAX_REDIRECTS = 5
CANCEL_CHECK_SECONDS = 0.1
REDIRECTS = (301, 302, 303, 307, 308)
_NAT64 = ipaddress.ip_network("64:ff9b::/96")


def fetch(url: str, target: IO[bytes], config: Config, check_cancelled: Callable[[], None] = lambda: None) -> None:
    """Write what the URL holds to `target`, within the operator's limits on size, time and networks.

    Once `check_cancelled` raises, the fetch ends with that error. Every later call of it must raise too.
    """
    late = f"The upload {url} did not arrive within {config.upload_seconds:g} s. Send the file inline instead."
    check = with_deadline(check_cancelled, config.upload_seconds, LimitError(late))
    location = url
    try:
        for _ in range(MAX_REDIRECTS + 1):
            with _request(location, config, check) as response:
                if response.status in REDIRECTS and (next_location := response.getheader("Location")):
                    location = urljoin(location, next_location)
                elif response.status == http.client.OK:
                    _save(response, target, url, config)
                    return check()  # a connection that was cut may look like the end of the file
                else:
                    raise InputError(f"The upload {url} cannot be fetched: its server answered {response.status}.")
    except (OSError, http.client.HTTPException, ValueError) as error:
        if outage := explain_outage(error):
            raise outage from error
        check()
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
def _request(url: str, config: Config, check: Callable[[], None]) -> Iterator[http.client.HTTPResponse]:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise InputError(f"The upload {url} is neither an http or https URL nor an inline part (param:NAME).")
    with (
        closing(_connect(parts, config, check)) as plain,
        _cancellable(plain, check),
        closing(http.client.HTTPConnection(parts.hostname, parts.port)) as connection,
    ):
        secure = parts.scheme == "https"
        connection.sock = (
            ssl.create_default_context().wrap_socket(plain, server_hostname=parts.hostname) if secure else plain
        )
        path = parts._replace(scheme="", netloc="", fragment="").geturl() or "/"
        headers = {"Host": parts.netloc.rpartition("@")[2], "User-Agent": f"cosmotap/{__version__}"}
        connection.request("GET", path, headers=headers)
        with connection.getresponse() as response:
            yield response


def _connect(parts: SplitResult, config: Config, check: Callable[[], None]) -> socket.socket:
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
        check()
        candidate = socket.socket(family, kind, protocol)
        candidate.settimeout(config.upload_seconds)
        try:
            with _cancellable(candidate, check):
                candidate.connect(address)
            return candidate
        except OSError as error:
            candidate.close()
            failure = error
    raise failure


@contextmanager
def _cancellable(connection: socket.socket, check: Callable[[], None]) -> Iterator[None]:
    """Cut the connection once `check` raises. A socket's timeout restarts with each byte, so a trickle evades it."""
    done = threading.Event()

    def guard() -> None:
        try:
            while not done.wait(CANCEL_CHECK_SECONDS):
                check()
        except Exception:
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

    with connection.dup() as handle:
        (watchdog := threading.Thread(target=guard)).start()
        try:
            yield
        finally:
            done.set()
            watchdog.join()


def _save(response: http.client.HTTPResponse, target: IO[bytes], url: str, config: Config) -> None:
    size = 0
    while chunk := response.read(1 << 16):
        size += len(chunk)
        if size + (response.length or 0) > config.upload_bytes:
            raise LimitError(f"The upload {url} is larger than the limit of {config.upload_mb:g} MB. Send fewer rows.")
        target.write(chunk)
    if response.length:
        raise ConnectionError("it ended early")
