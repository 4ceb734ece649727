"""Host names and addresses."""

from ipaddress import IPv4Address, IPv6Address, ip_address


def as_address(host: str) -> IPv4Address | IPv6Address | None:
    """Parse the host as an IP address, or return None if it is not one."""
    try:
        return ip_address(host)
    except ValueError:
        return None


def is_loopback(host: str) -> bool:
    """Return whether the host is localhost or a loopback address, which needs no proxy."""
    return address.is_loopback if (address := as_address(host)) else host == "localhost"
