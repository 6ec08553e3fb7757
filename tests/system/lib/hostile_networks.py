"""What a travelling machine meets: a slow link, a captive portal, and resolvers that lie."""

from __future__ import annotations

import socket
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from lib.delay_queue import MAX_PACKET_BYTES, DelayQueue
from lib.lab import Lab
from lib.web import canned_server


class SlowLink:
    """Delays the packets from this namespace to hosts on its switch, as a full uplink does."""

    def __init__(self, lab: Lab, own_address: str) -> None:
        self.own_address = own_address
        self.round_trip = 0.0
        self.queue = DelayQueue(lab, "switch", lambda _: self.round_trip)

    @contextmanager
    def slowed(self, addresses: Sequence[str], round_trip: float) -> Iterator[None]:
        self.round_trip = round_trip
        for address in addresses:
            self.queue.add_route(address, self.own_address)
        yield
        for address in addresses:
            self.queue.delete_route(address)


class Resolver:
    """Plain DNS on port 53, from a table of addresses. Other names do not exist."""

    def __init__(self, address: str, table: dict[str, str]) -> None:
        self.table = table
        # While this is set, it is the address of every name.
        self.lie: str | None = None
        self.asked: list[str] = []
        self.socket = socket.socket(family_of(address), socket.SOCK_DGRAM)
        self.socket.bind((address, 53))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self) -> None:
        while True:
            wire, peer = self.socket.recvfrom(MAX_PACKET_BYTES)
            reply = dns.message.make_response(dns.message.from_wire(wire), recursion_available=True)
            question = reply.question[0]
            name = question.name.to_text(omit_final_dot=True)
            self.asked.append(name)
            address = self.lie or self.table.get(name)
            if address is None:
                reply.set_rcode(dns.rcode.NXDOMAIN)
            elif (question.rdtype == dns.rdatatype.AAAA) == (":" in address):
                record = dns.rrset.from_text(question.name, 60, "IN", question.rdtype, address)
                reply.answer.append(record)
            self.socket.sendto(reply.to_wire(), peer)


def family_of(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


@contextmanager
def captive_portal(
    lab: Lab, resolver: Resolver, intercepted: Sequence[str], certificate: str
) -> Iterator[None]:
    """Gives every name one address, and answers HTTPS there and at `intercepted` by itself."""
    resolver.lie = "127.0.0.99"
    with canned_server(lab, certificate, ("0.0.0.0", 443), {}):
        for address in intercepted:
            lab.run(*f"ip address add {address}/32 dev lo".split())
        yield
        for address in intercepted:
            lab.run(*f"ip address delete {address}/32 dev lo".split())
    resolver.lie = None
