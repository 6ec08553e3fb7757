"""Zones that ldns signs and NSD serves, so that the test data is independent of our code."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from lib.lab import Lab

Edit = Callable[[list[str]], list[str]]


@dataclass
class Zone:
    """A zone, whose `records` are relative to its name. Without an algorithm it is unsigned.

    `damage` edits the lines of the signed zone, and `damage_ds` those of its DS record.
    """

    name: str
    records: list[str] = field(default_factory=list)
    algorithm: str | None = None
    bits: int = 1024
    signing_options: list[str] = field(default_factory=list)
    ds_digest: str = "-2"
    damage: Edit = list
    damage_ds: Edit = list
    children: list[Zone] = field(default_factory=list)
    # The files of the key-signing keys, without their extension. By default a new key is made.
    entry_keys: list[str] = field(default_factory=list)
    # The address of each name server, by its name. By default the zone has one, at `server(depth)`.
    # Only names inside the zone get glue. Zones of different depths cannot share an address.
    servers: dict[str, str] = field(default_factory=dict)

    def under(self, label: str) -> str:
        return f"{label}.{self.name.lstrip('.')}"


def server(depth: int) -> str:
    """Returns the address that serves all zones of a depth, so that each step is a referral."""
    return f"127.0.1.{depth + 1}"


def spoil_signature(owner: str, covered: str) -> Edit:
    """Returns an edit that corrupts the signature over one record set."""

    def spoil(line: str) -> str:
        words = line.split()
        if (words[0], *words[3:5]) == (owner, "RRSIG", covered):
            signature = words[-1]
            words[-1] = signature[:8] + ("B" if signature[8] == "A" else "A") + signature[9:]
            return " ".join(words)
        return line

    return lambda lines: [spoil(line) for line in lines]


def _delegation(zone: Zone, depth: int) -> list[str]:
    """Returns the zone's NS records and their glue."""
    servers = zone.servers or {zone.under("ns"): server(depth)}
    records = [f"{zone.name} 3600 IN NS {host}" for host in servers]
    for host, address in servers.items():
        if host.endswith(zone.under("")):
            records.append(f"{host} 3600 IN A {address}")
    return records


def _write(lab: Lab, zone: Zone, depth: int, levels: dict[int, list[Zone]]) -> list[str]:
    """Writes the zone and all below it. Returns the records that its parent needs."""
    delegation = _delegation(zone, depth)
    lines = [f"$ORIGIN {zone.name}", "$TTL 3600", "@ SOA ns hostmaster 1 3600 600 86400 600"]
    lines += delegation + zone.records
    for child in zone.children:
        lines += _write(lab, child, depth + 1, levels)
    path = lab.write(f"{zone.name}zone", "\n".join(lines) + "\n")
    levels.setdefault(depth, []).append(zone)
    if zone.algorithm is None:
        return delegation
    keygen = ["ldns-keygen", "-a", zone.algorithm, "-b", str(zone.bits)]
    entry_keys = zone.entry_keys or [lab.run(*keygen, "-k", zone.name)]
    keys = [*entry_keys, lab.run(*keygen, zone.name)]
    signed = lab.run("ldns-signzone", *zone.signing_options, "-f", "-", path, *keys)
    lab.write(f"{zone.name}zone", "\n".join(zone.damage(signed.splitlines())) + "\n")
    ds = lab.run("ldns-key2ds", "-n", zone.ds_digest, f"{entry_keys[0]}.key")
    return delegation + zone.damage_ds([ds])


def serve(lab: Lab, root: Zone, nsd_options: str = "") -> None:
    """Signs and serves the hierarchy, and writes `root.hints` and `root.ds`."""
    levels: dict[int, list[Zone]] = {}
    *hints, ds = _write(lab, root, 0, levels)
    lab.write("root.hints", "\n".join(hints) + "\n")
    lab.write("root.ds", ds + "\n")
    for depth, zones in levels.items():
        addresses = {server(depth)}.union(*(zone.servers.values() for zone in zones))
        listeners = "\n".join(f"ip-address: {address}" for address in sorted(addresses))
        config = f"""server:
        {listeners}
        {nsd_options}
        username: ""
        database: ""
        pidfile: ""
        xfrdfile: ""
        xfrdir: "{lab.folder}"
        zonelistfile: "{lab.folder}/zones-{depth}"
        rrl-ratelimit: 0
        remote-control:
        control-enable: no
        """
        for zone in zones:
            config += f'zone:\n name: "{zone.name}"\n zonefile: "{lab.folder}/{zone.name}zone"\n'
        path = lab.write(f"nsd-{depth}.conf", config)
        lab.start((server(depth), 53), "nsd", "-d", "-c", path)


def serve_again(lab: Lab) -> None:
    """Starts a second set of servers for the same zones, in another network namespace."""
    for depth, path in enumerate(sorted(lab.folder.glob("nsd-*.conf"))):
        lab.start((server(depth), 53), "nsd", "-d", "-c", str(path))
