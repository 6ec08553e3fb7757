"""Simulated machines, each a network namespace, joined by a bridge in the script's namespace."""

from __future__ import annotations

import ctypes
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lib.lab import Lab

LIBC = ctypes.CDLL(None, use_errno=True)
NETWORK_NAMESPACE = 0x40000000
MOUNT_NAMESPACE = 0x20000
EVERY_PROTOCOL = socket.htons(3)
CURRENT_NAMESPACE = "/proc/thread-self/ns/net"


def raise_on_error(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def make_mounts_private(lab: Lab) -> None:
    raise_on_error(LIBC.unshare(MOUNT_NAMESPACE))
    lab.run(*"mount --make-rprivate /".split())


def make_switch(lab: Lab, own_address: str) -> None:
    lab.run(*"ip link add switch up type bridge".split())
    lab.run(*f"ip address add {own_address}/24 dev switch".split())


class Host:
    """A machine. Sockets and processes that this thread makes in a `with` block are on it."""

    def __init__(self, lab: Lab, name: str, address: str) -> None:
        self.lab = lab
        self.name = name
        self.address = address
        self.home = os.open(CURRENT_NAMESPACE, os.O_RDONLY)
        raise_on_error(LIBC.unshare(NETWORK_NAMESPACE))
        self.namespace = os.open(CURRENT_NAMESPACE, os.O_RDONLY)
        home = f"/proc/{os.getpid()}/fd/{self.home}"
        for command in (
            f"link add cable type veth peer name to-{name} netns {home}",
            f"address add {address}/24 dev cable",
            "link set cable up",
            "link set lo up",
        ):
            lab.run("ip", *command.split())
        self.__exit__()
        lab.run(*f"ip link set to-{name} master switch up".split())

    def __enter__(self) -> None:
        raise_on_error(LIBC.setns(self.namespace, NETWORK_NAMESPACE))

    def __exit__(self, *_: object) -> None:
        raise_on_error(LIBC.setns(self.home, NETWORK_NAMESPACE))

    @contextmanager
    def losing(self, percent: int) -> Iterator[None]:
        """Drops a share of the host's incoming packets, including those on its loopback."""
        rule = f"type filter hook input priority 0; numgen random mod 100 < {percent} drop;"
        with self:
            self.lab.run("nft", f"table inet loss {{ chain all-in {{ {rule} }}; }}")
        yield
        with self:
            self.lab.run("nft", "delete table inet loss")

    @contextmanager
    def unplugged(self) -> Iterator[None]:
        """Drops all the host's packets silently."""
        self.lab.run(*f"ip link set to-{self.name} nomaster".split())
        yield
        self.lab.run(*f"ip link set to-{self.name} master switch".split())


class Capture:
    """Records every packet from or to the current host, on all its links or on one."""

    def __init__(self, link: str | None = None) -> None:
        self.packets: list[bytes] = []
        self.tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, EVERY_PROTOCOL)
        self.tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        if link:
            self.tap.bind((link, socket.ntohs(EVERY_PROTOCOL)))
        threading.Thread(target=self.run, daemon=True).start()

    def run(self) -> None:
        while True:
            packet, (_, _, kind, *_) = self.tap.recvfrom(1 << 17)
            # A switch also floods packets that are meant for others, or for all.
            if kind in (socket.PACKET_HOST, socket.PACKET_OUTGOING):
                self.packets.append(packet)

    def traffic(self) -> bytes:
        return b"".join(list(self.packets))
