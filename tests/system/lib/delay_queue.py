"""Delays or drops outgoing packets in user space, since the kernel may lack netem."""

from __future__ import annotations

import fcntl
import heapq
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable

from lib.lab import Lab

# From linux/if_tun.h: the request that names a device, and the flags for bare IP packets.
TUNSETIFF = 0x400454CA
IFF_TUN_NO_PI = 0x1001
MAX_PACKET_BYTES = 2048
TUN_NAME = "slow"


def destination(packet: bytes) -> str:
    """Returns the destination address of an IPv4 packet."""
    return socket.inet_ntoa(packet[16:20])


class DelayQueue:
    """Holds the IPv4 packets that are routed to a TUN device, then sends them on `interface`.

    `delay` returns the seconds for which to hold a packet, or None to drop it. Replies are not
    held, so the delay is the whole round trip.
    """

    def __init__(self, lab: Lab, interface: str, delay: Callable[[bytes], float | None]) -> None:
        self.lab = lab
        self.delay = delay
        # This heap is ordered by due time, so that a short delay can overtake a long one.
        self.held: list[tuple[float, bytes]] = []
        self.tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self.tun, TUNSETIFF, struct.pack("16sH", TUN_NAME.encode(), IFF_TUN_NO_PI))
        lab.run(*f"ip link set {TUN_NAME} up".split())
        self.output = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self.output.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        threading.Thread(target=self._run, daemon=True).start()

    def add_route(self, network: str, source: str) -> None:
        """Sends the packets for `network` through the queue, from the address `source`."""
        self.lab.run(*f"ip route add {network} dev {TUN_NAME} src {source}".split())

    def delete_route(self, network: str) -> None:
        self.lab.run(*f"ip route delete {network} dev {TUN_NAME}".split())

    def _run(self) -> None:
        while True:
            timeout = max(0, self.held[0][0] - time.monotonic()) if self.held else None
            readable, _, _ = select.select([self.tun], [], [], timeout)
            if readable:
                self._hold(os.read(self.tun, MAX_PACKET_BYTES))
            while self.held and self.held[0][0] <= time.monotonic():
                _, packet = heapq.heappop(self.held)
                self.output.sendto(packet, (destination(packet), 0))

    def _hold(self, packet: bytes) -> None:
        ip_version = packet[0] >> 4
        if ip_version != 4:
            return
        seconds = self.delay(packet)
        if seconds is not None:
            heapq.heappush(self.held, (time.monotonic() + seconds, packet))
