"""The name servers of a scenario, which answer from its ranges."""

import asyncio
import ipaddress
import logging
from contextlib import AsyncExitStack, closing, suppress

import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
from dns.message import Message
from dns.rrset import RRset

from lib.player.entry import EDNS_BUFFER_SIZE
from lib.player.model import Entry, Scenario

MATCH_WORDS = {"opcode", "qname", "qtype", "subdomain", "UDP", "TCP"}
ADJUST_WORDS = {"copy_id", "copy_query", "do_not_answer"}
DNS_PORT = 53
# A scripted reply is sent whole even over UDP. To truncate one, a scenario sets TC itself.
MAX_MESSAGE_SIZE = 65535

log = logging.getLogger(__name__)


def addresses_of(scenario: Scenario) -> set[str]:
    """Returns every address that the resolver can learn of and that an interface can have."""
    texts = [scenario.header.root_address]
    for block in scenario.ranges:
        texts += block.addresses
        for entry in block.entries:
            for rrset in entry.message.answer + entry.message.additional:
                if rrset.rdtype in (dns.rdatatype.A, dns.rdatatype.AAAA):
                    texts += map(str, rrset)
    return set(filter(_is_assignable, texts))


def _is_assignable(text: str) -> bool:
    address = ipaddress.ip_address(text)
    if address.is_unspecified or address.is_multicast:
        return False
    return not address.is_link_local and not address.is_reserved


class NameServers:
    """Answers as the ranges that include the step numbered `step` say."""

    def __init__(self, scenario: Scenario) -> None:
        self.ranges = scenario.ranges
        self.step = 0

    async def listen(self, address: str, cleanup: AsyncExitStack) -> None:
        """Serves UDP and TCP at `address` until `cleanup` ends."""
        udp, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: _UdpServer(self, address), local_addr=(address, DNS_PORT)
        )
        cleanup.callback(udp.close)

        async def serve_tcp(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    length = int.from_bytes(await reader.readexactly(2))
                    if reply := self.respond(await reader.readexactly(length), address, "TCP"):
                        writer.write(len(reply).to_bytes(2) + reply)

        tcp = await asyncio.start_server(serve_tcp, address, DNS_PORT)
        cleanup.callback(tcp.close)

    def respond(self, packet: bytes, address: str, transport: str) -> bytes | None:
        query = dns.message.from_wire(packet)
        log.info("  to %s over %s: %s", address, transport, query.question[0])
        for entry in self._entries_at(address):
            if _matches(entry, query, transport):
                if "do_not_answer" in entry.adjust:
                    return None
                return _fill_in(entry, query).to_wire(max_size=MAX_MESSAGE_SIZE)
        log.info("    no entry matches, so the reply is SERVFAIL")
        reply = dns.message.make_response(query)
        reply.set_rcode(dns.rcode.SERVFAIL)
        return reply.to_wire()

    def _entries_at(self, address: str) -> list[Entry]:
        ranges = self.ranges
        # By the format's rules, an address that no range names is answered from all of them.
        if any(address in block.addresses for block in ranges):
            ranges = [
                block for block in ranges if address in block.addresses or not block.addresses
            ]
        current = [block for block in ranges if block.first_step <= self.step <= block.last_step]
        return [entry for block in current for entry in block.entries]


class _UdpServer(asyncio.DatagramProtocol):
    def __init__(self, servers: NameServers, address: str) -> None:
        self.servers = servers
        self.address = address

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:  # type: ignore[override]
        self.transport = transport

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        if reply := self.servers.respond(data, self.address, "UDP"):
            self.transport.sendto(reply, addr)


def _matches(entry: Entry, query: Message, transport: str) -> bool:
    failed = {"UDP", "TCP"} - {transport}
    if query.opcode() != entry.message.opcode():
        failed.add("opcode")
    # An entry without a question fits every name and type.
    if entry.message.question:
        asked = query.question[0]
        wanted = entry.message.question[0]
        if asked.name != wanted.name:
            failed.add("qname")
        if asked.rdtype != wanted.rdtype:
            failed.add("qtype")
        if not asked.name.is_subdomain(wanted.name):
            failed.add("subdomain")
    return entry.match.isdisjoint(failed)


def _fill_in(entry: Entry, query: Message) -> Message:
    """Makes the reply to `query` from the entry's message."""
    template = entry.message
    reply = Message(query.id)
    reply.flags = template.flags
    reply.answer = template.answer
    reply.authority = template.authority
    reply.additional = template.additional
    if "copy_query" in entry.adjust:
        reply.question = query.question
    else:
        # The default, copy_id, also copies the name, so that a query in mixed case is matched.
        name = query.question[0].name
        reply.question = [RRset(name, each.rdclass, each.rdtype) for each in template.question]
    if query.edns >= 0:
        reply.use_edns(ednsflags=query.ednsflags & dns.flags.DO, payload=EDNS_BUFFER_SIZE)
    return reply
