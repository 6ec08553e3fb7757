"""Starts our recursive resolver and its peers: all validating, on IPv4, and otherwise as shipped.

Each one resolves from `root.hints` and `root.ds`, and keeps any state in the lab's folder.
"""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from lib.lab import TARGET_DNS, UNBOUND, Address, Lab, stop, text

KNOT: Address = ("127.0.0.6", 5306)
POWERDNS: Address = ("127.0.0.7", 5307)
SHARED_FILES = ("root.hints", "root.ds", "ca.pem", "target.pem", "target.key")


@dataclass(frozen=True)
class Recursor:
    name: str
    address: Address
    start: Callable[[Lab], object]

    @contextmanager
    def running(self, folder: Path) -> Iterator[None]:
        """Runs the resolver in `folder`, and stops it cleanly so that it can save its state."""
        lab = Lab(folder)
        try:
            self.start(lab)
            yield
        finally:
            for process in lab.processes:
                stop(process)


def new_folder(lab: Lab) -> Path:
    """Returns a folder that has the files which a resolver needs, and no saved state."""
    folder = Path(tempfile.mkdtemp(dir=lab.folder))
    for name in SHARED_FILES:
        shutil.copy(lab.folder / name, folder)
    return folder


def start_target(lab: Lab) -> None:
    lab.start_target(resolver="query_private = true\nipv6 = false")


def start_unbound(lab: Lab) -> None:
    # By default Unbound drops a reply that took over 1.9 s, and expects the client to ask again.
    lab.start_unbound("discard-timeout: 0")


def start_knot(lab: Lab) -> None:
    # The default cache would reserve 100 MB of disk for each instance.
    config = f"""
    net.listen('{KNOT[0]}', {KNOT[1]})
    net.ipv6 = false
    cache.size = 10 * MB
    modules = {{ 'hints > iterate' }}
    hints.root_file('root.hints')
    trust_anchors.remove('.')
    trust_anchors.add_file('root.ds', true)
    """
    lab.start(KNOT, "kresd", "--noninteractive", "--config", lab.write("kresd.conf", config))


def start_powerdns(lab: Lab) -> None:
    anchors = lab.write("anchors.lua", "clearTA()\nreadTrustAnchorsFromFile('root.ds')\n")
    options = [
        f"--config-dir={lab.folder}",
        f"--socket-dir={lab.folder}",
        f"--local-address={text(POWERDNS)}",
        f"--lua-config-file={anchors}",
        "--hint-file=root.hints",
        "--dnssec=validate",
        "--disable-syslog",
        # By default it refuses to query private addresses, and polls its maker for advisories.
        "--dont-query=",
        "--security-poll-suffix=",
    ]
    lab.start(POWERDNS, "pdns_recursor", *options)


OURS = Recursor("ours", TARGET_DNS, start_target)
PEERS = (
    Recursor("Unbound", UNBOUND, start_unbound),
    Recursor("Knot Resolver", KNOT, start_knot),
    Recursor("PowerDNS", POWERDNS, start_powerdns),
)
