"""Compares the resolver's answer with the expected one.

TTLs, the order of records, the additional section, and the authority section apart from its SOA
are not compared: correct resolvers differ in them.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import dns.flags
import dns.rcode
import dns.rdatatype
from dns.message import Message
from dns.rrset import RRset

from lib.player.model import CheckAnswer

MATCH_WORDS = {"opcode", "qname", "qtype", "flags", "rcode", "answer", "authority", "additional"}


@dataclass
class Difference:
    """One part of an answer that is not as a CHECK_ANSWER step expects."""

    step: int
    part: str
    expected: str
    got: str

    def __str__(self) -> str:
        return f"step {self.step}, {self.part}: expected {self.expected}, got {self.got}"


def differences(step: CheckAnswer, answer: Message | None) -> Iterator[Difference]:
    if answer is None:
        yield Difference(step.number, "reply", "an answer", "none")
        return
    expected = step.expected.message
    match = step.expected.match
    if "rcode" in match and answer.rcode() != expected.rcode():
        yield Difference(step.number, "rcode", expected.rcode().name, answer.rcode().name)
    if "flags" in match and _flags(answer) != _flags(expected):
        yield Difference(step.number, "flags", _flags(expected), _flags(answer))
    # Some resolvers put the aliases that they did follow into a SERVFAIL, and others nothing.
    if "answer" in match and expected.rcode() != dns.rcode.SERVFAIL:
        yield from _compare_records(step.number, "answer", expected.answer, answer.answer)
    if "authority" in match and _soa(expected):
        yield from _compare_records(step.number, "SOA", _soa(expected), _soa(answer))


def _flags(message: Message) -> str:
    return dns.flags.to_text(message.flags)


def _soa(message: Message) -> list[RRset]:
    return [rrset for rrset in message.authority if rrset.rdtype == dns.rdatatype.SOA]


def _compare_records(
    step: int, part: str, expected: list[RRset], got: list[RRset]
) -> Iterator[Difference]:
    if _count(expected) != _count(got):
        yield Difference(step, part, _describe(expected), _describe(got))


def _count(section: Iterable[RRset]) -> Counter[object]:
    """Counts each record. Names and data compare in DNSSEC's canonical form."""
    return Counter((rrset.name, data) for rrset in section for data in rrset)


def _describe(section: Iterable[RRset]) -> str:
    return str([str(rrset) for rrset in section])
