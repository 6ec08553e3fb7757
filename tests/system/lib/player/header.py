"""Parses the `key: value` lines at the top of a scenario file."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from ipaddress import ip_address

from lib.player.model import Header

BOOLEANS = {"on": True, "yes": True, "true": True, "off": False, "no": False, "false": False}
SWITCHES = {"query-minimization": "qname_minimisation", "do-ip4": "ipv4", "do-ip6": "ipv6"}
# These tune other resolvers, and the target has nothing that corresponds to them.
IGNORED_KEYS = {"stub-name", "harden-glue", "features"}


def parse_header(lines: Iterable[str]) -> Header:
    header = Header()
    for line in lines:
        setting = re.split("[;#]", line)[0]
        key, _, value = setting.partition(":")
        _apply(header, key.strip(), value.strip().strip('"'))
    if not header.root_address:
        raise ValueError("expected the root server's address under stub-addr")
    return header


def _apply(header: Header, key: str, value: str) -> None:
    if key in SWITCHES:
        header.switches[SWITCHES[key]] = _boolean(value)
    elif key == "do-not-query-localhost":
        header.switches["query_loopback"] = not _boolean(value)
    elif key == "stub-addr":
        header.root_address = str(ip_address(value))
    elif key == "trust-anchor":
        header.trust_anchors.append(value)
    elif key == "domain-insecure":
        header.insecure_zones.append(value)
    elif key == "val-override-date":
        header.start_date = datetime.strptime(value, "%Y%m%d%H%M%S").replace(tzinfo=UTC)
    elif key == "val-override-timestamp":
        header.start_date = datetime.fromtimestamp(int(value), UTC)
    elif key not in IGNORED_KEYS:
        raise ValueError(f"unsupported setting {key}")


def _boolean(value: str) -> bool:
    if value not in BOOLEANS:
        raise ValueError(f"expected on or off, found {value}")
    return BOOLEANS[value]
