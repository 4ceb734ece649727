"""Host names and addresses."""

from ipaddress import IPv4Address, IPv6Address, ip_address


def as_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    """Such a host is reached through no proxy."""
    return address.is_loopback if (address := as_address(host)) else host == "localhost"
