"""The content of a scenario file."""

from dataclasses import dataclass, field
from datetime import datetime

from dns.message import Message


@dataclass
class Header:
    """The resolver's settings, which come before `CONFIG_END`."""

    root_address: str = ""
    trust_anchors: list[str] = field(default_factory=list)
    insecure_zones: list[str] = field(default_factory=list)
    # Keys of the target's [resolver] section, with the values that the format has by default.
    switches: dict[str, bool] = field(
        default_factory=lambda: {
            "qname_minimisation": True,
            "ipv4": True,
            "ipv6": True,
            "query_loopback": False,
        }
    )
    # The date at which the signatures are valid. With None, the scenario starts now.
    start_date: datetime | None = None


@dataclass
class Entry:
    """A DNS message with the words of its MATCH and ADJUST lines.

    Each record is an RRset of its own, so that the order and any duplicates reach the wire.
    """

    message: Message
    match: set[str]
    adjust: set[str]


@dataclass
class Range:
    """The replies that name servers give from `first_step` to `last_step`, both included."""

    first_step: int
    last_step: int
    addresses: list[str]
    entries: list[Entry]


@dataclass
class Query:
    """A step that sends a query to the resolver."""

    number: int
    message: Message


@dataclass
class CheckAnswer:
    """A step that compares the resolver's latest answer with the expected one."""

    number: int
    expected: Entry


@dataclass
class TimePasses:
    """A step that moves the resolver's clock forward."""

    number: int
    seconds: int


Step = Query | CheckAnswer | TimePasses


@dataclass
class Scenario:
    header: Header
    ranges: list[Range]
    steps: list[Step]
