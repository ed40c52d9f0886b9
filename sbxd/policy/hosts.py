"""Hosts and allowlist patterns, each in one canonical form. ValueError says what to write."""

import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_network
from typing import NamedTuple

Address = IPv4Address | IPv6Address
Host = str | Address  # a name is lower-case ASCII without a trailing dot

# Each of these ports costs descriptors that the keeper holds for the next daemon.
MAX_PORTS = 24
LOCALHOST = (IPv4Address("127.0.0.1"), IPv6Address("::1"))

_MAX_TEXT = 1000
_MAX_NAME = 253
_LABEL = re.compile(r"[a-z0-9_-]{1,63}")
_NUMBER = re.compile(r"0x[0-9a-f]*|[0-9]+")
_HOST_PORT = re.compile(r"(\[[^\]]*\]|[^:\[\]]*)(?::([^:]*))?")
_EXAMPLE = 'write one like "pypi.org", "*.example.com:443" or "localhost:5432"'

# Spelled out, as the answers of `is_private` differ between Python releases. The first match wins.
_RANGES = [
    (ip_network(network), kind)
    for kind, networks in {
        "loopback": "127.0.0.0/8 ::1/128",
        "link-local": "169.254.0.0/16 fe80::/10",
        "private": "10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 198.18.0.0/15 fc00::/7",
        # 168.63.129.16 is Azure's host agent. Public IPv6 is 2000::/3, less Teredo.
        "reserved": "0.0.0.0/8 192.0.0.0/24 224.0.0.0/3 168.63.129.16/32 "
        "::/3 4000::/2 8000::/1 2001::/32",
    }.items()
    for network in networks.split()
]
_NAT64 = ip_network("64:ff9b::/96")


class Target(NamedTuple):
    """Where a connection should go."""

    host: Host
    port: int

    def __str__(self) -> str:
        return spell(self.host, self.port)


class Pattern(NamedTuple):
    """One entry of an allowlist. A wildcard's host starts with `*.`, and None is any port."""

    host: Host
    port: int | None

    def __str__(self) -> str:
        return spell(self.host, self.port)

    def matches(self, target: Target) -> bool:
        if self.port not in (None, target.port):
            return False
        if isinstance(self.host, str) and self.host.startswith("*."):
            return isinstance(target.host, str) and target.host.endswith(self.host[1:])
        return target.host == self.host or target.host in loopbacks(self.host)


def spell(host: Host, port: int | None) -> str:
    text = f"[{host}]" if isinstance(host, IPv6Address) else str(host)
    return text if port is None else f"{text}:{port}"


def special(address: Address) -> str | None:
    """What kind of address this is, unless it is an ordinary one on the internet."""
    if isinstance(address, IPv6Address):
        carried = IPv4Address(address.packed[-4:]) if address in _NAT64 else address.sixtofour
        address = carried or address
    return next((kind for network, kind in _RANGES if address in network), None)


def loopbacks(host: Host) -> tuple[Address, ...]:
    """The loopback addresses that a host stands for without any lookup."""
    if isinstance(host, str):
        return LOCALHOST if host == "localhost" else ()
    return (host,) if host.is_loopback else ()


def parse_host(text: str) -> Host:
    """A name or an address, however it is spelled."""
    if len(text) > _MAX_TEXT or "%" in text:
        raise ValueError("it is not a host name or address")
    if ":" in text:
        try:
            address = IPv6Address(text[1:-1] if text[0] + text[-1] == "[]" else text)
        except ValueError:
            raise ValueError("it is not an IPv6 address") from None
        return address.ipv4_mapped or address
    labels = (text.lower() if text.isascii() else _to_ascii(text)).removesuffix(".").split(".")
    if not all(map(_LABEL.fullmatch, labels)) or len(".".join(labels)) > _MAX_NAME:
        raise ValueError("it is not a host name or address")
    return _numeric(labels) if _NUMBER.fullmatch(labels[-1]) else ".".join(labels)


def _to_ascii(text: str) -> str:
    import idna

    try:
        labels = idna.uts46_remap(text, std3_rules=False).split(".")
        return ".".join(part if part.isascii() else idna.alabel(part).decode() for part in labels)
    except ValueError:
        raise ValueError("it is not a valid international name") from None


def _numeric(labels: list[str]) -> IPv4Address:
    """Read it as inet_aton does, since a resolver would take 0x7f.1 for 127.0.0.1."""
    try:
        if len(labels) > 4 or not all(map(_NUMBER.fullmatch, labels)):
            raise ValueError
        *first, last = (int(x, 16 if x[:2] == "0x" else 8 if x[0] == "0" else 10) for x in labels)
        return IPv4Address(bytes(first) + last.to_bytes(4 - len(first), "big"))
    except (ValueError, OverflowError):
        raise ValueError("it is not an IPv4 address") from None


def split(text: str) -> tuple[str, int | None]:
    """HOST or HOST:PORT. An IPv6 address needs brackets to have a port."""
    match = _HOST_PORT.fullmatch(text)
    if not match or match[2] is None:
        return text, None
    if not (re.fullmatch("[0-9]{1,5}", match[2]) and 0 < int(match[2]) < 65536):
        raise ValueError("its port is not a number from 1 to 65535")
    return match[1], int(match[2])


def parse_target(text: str, default_port: int | None = None) -> Target:
    host, port = split(text)
    if not (port := port or default_port):
        raise ValueError("it has no port")
    return Target(parse_host(host), port)


def parse_pattern(text: str) -> Pattern:
    plain, shown = text.strip(), repr(text[:100])
    if plain.partition(":")[0] == "*":
        raise ValueError(f"{shown} names no host; for the whole network, use --network inherit")
    try:
        if "/" in plain:
            raise ValueError("a URL or an address range is not a host")
        if "," in plain or " " in plain:
            raise ValueError("each host needs an entry of its own")
        written, port = split(plain)
        wild = written.startswith("*.")
        if "*" in (written := written.removeprefix("*.")):
            raise ValueError("`*` can only stand for the first labels of a name")
        host = parse_host(written)
        if wild and not isinstance(host, str):
            raise ValueError("an address takes no wildcard")
    except ValueError as error:
        raise ValueError(f"{shown}: {error}; {_EXAMPLE}") from None
    if isinstance(host, IPv4Address) and ":" not in written and written != str(host):
        raise ValueError(f"{shown} is an ambiguous address; write {host} if you mean that")
    if wild:
        return Pattern(f"*.{host}", port)
    if loopbacks(host) and port is None:
        raise ValueError(
            f"{shown} would open every service of this host; name one, as in {spell(host, 5432)}"
        )
    return Pattern(host, port)


def clean(hosts: Iterable[str]) -> tuple[str, ...]:
    """An allowlist in canonical form."""
    cleaned = tuple(dict.fromkeys(str(parse_pattern(host)) for host in hosts))
    if len(local_services(cleaned)) > 2 * MAX_PORTS:
        raise ValueError(f"too many loopback ports are listed; keep to {MAX_PORTS}")
    return cleaned


def local_services(hosts: Iterable[str]) -> dict[Target, Target]:
    """Each loopback address of an allowlist, and the listed service that answers there."""
    return {
        Target(address, port): Target(host, port)
        for host, port in map(parse_pattern, hosts)
        for address in loopbacks(host)
        if port
    }


def check_published(publish: tuple[tuple[int, int], ...], hosts: Iterable[str]) -> None:
    taken = {service.port for service in local_services(hosts)}
    outer = [port for port, _ in publish]
    if len(publish) > MAX_PORTS:
        raise ValueError(f"at most {MAX_PORTS} ports can be published")
    for host_port, port in publish:
        if outer.count(host_port) > 1:
            raise ValueError(f"the host's port {host_port} is published twice")
        if port in taken:
            raise ValueError(f"port {port} inside already leads to the host's, by the allowlist")
