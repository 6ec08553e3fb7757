"""Connects simulated machines to the model's name servers over delayed and lossy links."""

from __future__ import annotations

import random
import socket
from dataclasses import dataclass

from lib.delay_queue import DelayQueue, destination
from lib.hosts import Host, make_switch
from lib.lab import Lab
from lib.model_internet import SERVER_NETWORK, ModelInternet
from lib.zones import serve

HOST_PREFIX = "10.54.0"
GATEWAY = f"{HOST_PREFIX}.254"
IP_PROTOCOL_OFFSET = 9


@dataclass(frozen=True)
class Network:
    """The state of the network. `loss` is the share of round trips that fail."""

    name: str
    loss: float = 0
    has_dead_servers: bool = False


def serve_model(lab: Lab, model: ModelInternet) -> None:
    """Serves the model's zones in this namespace, behind a switch that each `Uplink` joins."""
    make_switch(lab, GATEWAY)
    lab.run(*f"ip route add local {SERVER_NETWORK} dev lo".split())
    # One NSD plays many operators, so it must not add records from one's zone to another's reply.
    serve(lab, model.root, "confine-to-zone: yes")


class Uplink:
    """A new machine, `host`, with its own link to the name servers. `number` is from 1 to 253."""

    def __init__(self, lab: Lab, number: int, model: ModelInternet, network: Network) -> None:
        self.model = model
        self.network = network
        self.random = random.Random(0)
        self.packets_sent = 0
        self.host = Host(lab, f"host{number}", f"{HOST_PREFIX}.{number}")
        with self.host:
            # Replies bypass the queue, so a strict reverse path filter would drop them.
            lab.run(*"sysctl net.ipv4.conf.all.rp_filter=2".split())
            lab.run(*f"ip route add default via {GATEWAY}".split())
            DelayQueue(lab, "cable", self._delay).add_route(SERVER_NETWORK, self.host.address)

    def seed_losses(self, seed: str) -> None:
        """Restarts the sequence of losses, so that links with one seed have the same luck."""
        self.random.seed(seed)

    def _delay(self, packet: bytes) -> float | None:
        # The kernel sends ICMP errors for late replies. They are not the resolver's packets.
        if packet[IP_PROTOCOL_OFFSET] == socket.IPPROTO_ICMP:
            return None
        self.packets_sent += 1
        server = destination(packet)
        if self.network.has_dead_servers and server in self.model.unreliable_servers:
            return None
        if self.random.random() < self.network.loss:
            return None
        return self.model.round_trips_ms[server] / 1000
