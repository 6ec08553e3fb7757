"""Resolves zones that ldns signs and NSD serves, through all three daemons."""

from pathlib import Path

from lib.lab import BINARIES, CLIENT, Lab, ask, open_lab, stop, verdict
from lib.zones import Zone, serve, spoil_signature

KEYS = [
    ("RSASHA1", 512),
    ("RSASHA1-NSEC3-SHA1", 1024),
    ("RSASHA256", 512),
    ("RSASHA256", 2048),
    ("RSASHA512", 2048),
    ("ECDSAP256SHA256", 256),
    ("ECDSAP384SHA384", 384),
    ("ED25519", 256),
    ("ED448", 456),
]
CHAINS = {"nsec": [], "nsec3": ["-n", "-t", "3", "-s", "c0ffee"]}
RECORDS = ["www A 192.0.2.1", "bad A 192.0.2.2", "*.wild A 192.0.2.3", "@ MX 1 Mail.Example."]
RECORDS += [f'big TXT "{number}{"x" * 250}"' for number in range(10)]


def signed_zone(algorithm: str, bits: int, chain: str) -> Zone:
    name = f"{algorithm}-{bits}-{chain}.example.".lower()
    damage = spoil_signature(f"bad.{name}", "A")
    return Zone(name, RECORDS, algorithm, bits, CHAINS[chain], damage=damage)


def check_zone(lab: Lab, zone: str) -> None:
    for label, rdtype, rcode, records in [
        ("www.", "A", "NOERROR", 1),
        ("", "MX", "NOERROR", 1),
        ("big.", "TXT", "NOERROR", 10),
        ("a.b.wild.", "A", "NOERROR", 1),
        ("www.", "AAAA", "NOERROR", 0),
        ("wild.", "A", "NOERROR", 0),
        ("absent.", "A", "NXDOMAIN", 0),
        ("bad.", "A", "SERVFAIL", 0),
    ]:
        code, authentic, answer = verdict(ask(CLIENT, label + zone, rdtype))
        wanted = (rcode, rcode != "SERVFAIL", records)
        lab.check(f"{label}{zone} {rdtype}", (code, authentic, len(answer)), wanted)


def check_debians_root_files(lab: Lab) -> None:
    for anchors in sorted(Path("/usr/share/dns").glob("root.[dk]*")):
        config = f"""listen = {{ https = [], dns = ["127.0.0.1:53"] }}
        resolver = {{ root_hints = "/usr/share/dns/root.hints", trust_anchors = ["{anchors}"] }}"""
        path = lab.write("debian.toml", config)
        printed = lab.run(str(BINARIES / "odoh-target"), "--config", path, "check")
        lab.check(f"Debian's {anchors.name}", printed, f"{path}: ok")


with open_lab() as lab:
    zones = [
        signed_zone(algorithm, bits, chain)
        for algorithm, bits in KEYS
        for chain in CHAINS
        if (algorithm, chain) != ("RSASHA1", "nsec3")
    ]
    plain = Zone("plain.example.", RECORDS)
    example = Zone("example.", [], "ECDSAP256SHA256", 256, ["-n", "-p"], children=[*zones, plain])
    serve(lab, Zone(".", [], "RSASHA256", 2048, children=[example]))
    lab.make_certificates()
    target, relay, client = lab.start_target(), lab.start_relay(), lab.start_client("relay")
    for zone in zones:
        check_zone(lab, zone.name)
    unsigned = ("NOERROR", False, ["www.plain.example. a 192.0.2.1"])
    lab.check("an unsigned zone", verdict(ask(CLIENT, "www.plain.example")), unsigned)

    target.kill()
    target.wait()
    (lab.folder / "target-state/keys.json").unlink()
    target = lab.start_target()
    lab.check("after the key has changed", verdict(ask(CLIENT, "bad.plain.example"))[0], "NOERROR")
    lab.check(
        "exit codes on SIGTERM", [stop(daemon) for daemon in (client, relay, target)], [0] * 3
    )
    check_debians_root_files(lab)
