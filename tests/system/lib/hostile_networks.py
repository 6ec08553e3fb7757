"""What a travelling machine meets: a slow link, a captive portal, and resolvers that lie."""

from __future__ import annotations

import fcntl
import os
import queue
import socket
import struct
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import dns.message
import dns.rcode
import dns.rdatatype
import dns.rrset

from lib.lab import Lab
from lib.web import canned_server

# From linux/if_tun.h: the request that names a device, and the flags for bare IP packets.
TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
MAX_PACKET_BYTES = 2048


class SlowLink:
    """Delays the packets from this namespace to hosts on its switch, as a full uplink does.

    The kernel may lack netem, so a route leads the packets through a TUN device and a queue.
    """

    def __init__(self, lab: Lab, own_address: str) -> None:
        self.lab = lab
        self.own_address = own_address
        self.round_trip = 0.0
        self.held: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
        self.device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.device, TUNSETIFF, struct.pack("16sH", b"slow", IFF_TUN_NO_PI))
        lab.run(*"ip link set slow up".split())
        self.wire = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self.wire.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"switch")
        for half in (self.hold, self.release):
            threading.Thread(target=half, daemon=True).start()

    def hold(self) -> None:
        while packet := os.read(self.device, MAX_PACKET_BYTES):
            if packet[0] >> 4 == 4:
                self.held.put((time.monotonic() + self.round_trip, packet))

    def release(self) -> None:
        while True:
            due, packet = self.held.get()
            time.sleep(max(0, due - time.monotonic()))
            self.wire.sendto(packet, (socket.inet_ntoa(packet[16:20]), 0))

    @contextmanager
    def slowed(self, addresses: Sequence[str], round_trip: float) -> Iterator[None]:
        self.round_trip = round_trip
        for address in addresses:
            self.lab.run(*f"ip route add {address} dev slow src {self.own_address}".split())
        yield
        for address in addresses:
            self.lab.run(*f"ip route delete {address} dev slow".split())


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
