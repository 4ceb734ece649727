"""Finds the addresses at which other hosts can reach this one."""

import os
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import urlsplit

import trio
from trio import socket

from protocol.addresses import as_address, is_loopback

_PATIENCE_SECS = 5
_ANY_PORT = 9


def others(hosts: Iterable[str]) -> list[str]:
    """Return the hosts that are not this one by name, in order."""
    here = os.uname().nodename
    own = (here, here.partition(".")[0])
    return sorted(host for host in hosts if not is_loopback(host) and host not in own)


async def address_towards(hosts: Iterable[str]) -> str | None:
    """Return this machine's address on the route to the first host that has one.

    Connecting a UDP socket only consults the routing table: nothing is sent.
    """
    with trio.move_on_after(_PATIENCE_SECS):
        for host in hosts:
            for family, place in await _resolve(host):
                with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
                    await probe.connect((place, _ANY_PORT))
                    if not is_loopback(address := str(probe.getsockname()[0])):
                        return address
    return None


async def own_address(host: str) -> str | None:
    """Return the address that a name stands for, if it is this machine's and is not loopback."""
    for family, place in await _resolve(host):
        with suppress(OSError), socket.socket(family) as probe:
            await probe.bind((place, 0))
            if not is_loopback(place):
                return place
    return None


async def is_listening(host: str, port: int) -> bool:
    """Return whether something accepts connections there."""
    with trio.move_on_after(_PATIENCE_SECS), suppress(OSError, UnicodeError):
        await (await trio.open_tcp_stream(host, port)).aclose()
        return True
    return False


def is_private(address: str) -> bool:
    """Return whether the address cannot be reached from the internet."""
    return bool((parsed := as_address(address)) and not parsed.is_global)


def port_of(url: str) -> int:
    """Return the URL's port, or 0 if it is not a number."""
    with suppress(ValueError):
        return urlsplit(url).port or (443 if url.startswith("https:") else 80)
    return 0


async def _resolve(host: str) -> list[tuple[int, str]]:
    with suppress(OSError, UnicodeError):
        found = await socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
        return [(family, str(place[0])) for family, _, _, _, place in found]
    return []
