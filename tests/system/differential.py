"""Asks our daemons and Unbound the same questions about a random hierarchy, some of it damaged.

Usage: differential.py [SEED]. The seed decides the zones, the damage and the questions.
"""

from __future__ import annotations

import random
import sys
import time
from collections import Counter
from collections.abc import Iterator

from lib.lab import CLIENT, FORWARDER, TARGET_DNS, UNBOUND, ask, open_lab, text, verdict
from lib.zones import Edit, Zone, serve, spoil_signature

QUESTIONS = 4000
ALGORITHMS = "RSASHA1 RSASHA1-NSEC3-SHA1 RSASHA256 RSASHA512 ECDSAP256SHA256 ECDSAP384SHA384"
ALGORITHMS += " ED25519 ED448"
LABELS = "www mail host.deep.er deep.er er x.wild a.b.wild real.wild wild alias far gone"
LABELS += " x.walias www.moved nope.moved moved nope no.such _sip._tcp odd"
TYPES = "A A A A AAAA MX TXT CNAME NS SOA DS DNSKEY SRV TYPE65280".split()

rng = random.Random(int(sys.argv[1]) if len(sys.argv) > 1 else 1)


def day(offset: int) -> str:
    return time.strftime("%Y%m%d", time.gmtime(time.time() + offset * 86400))


def content(elsewhere: str) -> list[str]:
    always = ["www A 192.0.2.1", "www TXT hello", "mail A 192.0.2.2"]
    perhaps = [
        "www AAAA 2001:db8::1",
        "@ MX 10 MAIL",
        "host.deep.er A 192.0.2.3",
        "*.wild A 192.0.2.4",
        "real.wild TXT real",
        "*.walias CNAME www",
        "alias CNAME www",
        f"far CNAME {rng.choice(['www', 'alias', 'x.wild', 'nope'])}.{elsewhere}",
        "gone CNAME nope",
        f"moved DNAME {elsewhere}",
        "_sip._tcp SRV 1 2 5060 WWW",
        r"odd TYPE65280 \# 2 c00c",
    ]
    apex_wildcard = ["* TXT anything"] * (rng.random() < 0.15)
    return always + [record for record in perhaps if rng.random() < 0.75] + apex_wildcard


def without(*fields: str) -> Edit:
    """Drops the records whose type, and for a signature the type covered, start as given."""
    return lambda lines: [x for x in lines if tuple(x.split()[3:][: len(fields)]) != fields]


def changed(index: int, value: str) -> Edit:
    return lambda lines: [
        " ".join([*x.split()[:index], value, *x.split()[index + 1 :]]) for x in lines
    ]


def damage(zone: Zone) -> None:
    chain = "NSEC3" if "-n" in zone.signing_options else "NSEC"
    match rng.randrange(12):
        case 0:
            zone.damage = spoil_signature(zone.under("www"), "A")
        case 1:
            zone.damage = spoil_signature(zone.name, "DNSKEY")
        case 2:
            zone.damage = without("RRSIG", "TXT")
        case 3:
            zone.damage = without("RRSIG", chain)
        case 4:
            zone.damage = without("RRSIG")
        case 5:
            zone.damage = lambda lines: [x.replace("192.0.2.4", "203.0.113.66") for x in lines]
        case 6:
            zone.signing_options += ["-i", day(-30), "-e", day(-5)]
        case 7:
            zone.signing_options += ["-i", day(5), "-e", day(30)]
        case 8:
            zone.ds_digest, zone.damage_ds = "-2", changed(7, "00" * 32)
        case 9:
            zone.damage_ds = changed(5, "200")
        case 10:
            zone.damage_ds = changed(6, "200")
        case _:
            zone.damage_ds = lambda _: []


def random_zone(name: str, depth: int, earlier: list[str]) -> Zone:
    zone = Zone(name, content(rng.choice(earlier)) if earlier else ["www A 192.0.2.1"])
    earlier.append(name)
    if rng.random() < 0.85:
        zone.algorithm = rng.choice(ALGORITHMS.split())
        zone.ds_digest = rng.choice(["-1", "-2", "-2", "-4"])
        if zone.algorithm != "RSASHA1" and rng.random() < 0.6:
            iterations, salt = rng.choice(["0", "1", "12"]), rng.randbytes(4).hex()
            zone.signing_options = ["-n", "-t", iterations, "-s", salt]
            zone.signing_options += ["-p"] * (rng.random() < 0.3)
        if depth > 1 and rng.random() < 0.35:
            damage(zone)
    for number in range({1: 12, 2: rng.randrange(3)}.get(depth, 0)):
        label = f"z{number}" + rng.choice(["", "", ".empty"])
        zone.children.append(random_zone(zone.under(label), depth + 1, earlier))
    return zone


def questions(zones: list[str]) -> Iterator[tuple[str, str]]:
    for _ in range(QUESTIONS):
        label = rng.choice([*LABELS.split(), "", "", "", f"r{rng.randrange(10**6)}"])
        # Asked for the CNAME itself, Unbound 1.17 fails below a DNAME, and may say NXDOMAIN for
        # an alias whose target is absent. RFC 6672 §3.2 and RFC 1034 §4.3.2 stop at the alias.
        is_alias = label.endswith(".moved") or label in ("gone", "far")
        types = [rdtype for rdtype in TYPES if rdtype != "CNAME" or not is_alias]
        yield f"{label}.{rng.choice(zones)}".lstrip("."), rng.choice(types)


with open_lab() as lab:
    names: list[str] = []
    top = [random_zone(f"tld{number}.", 1, names) for number in range(5)]
    serve(lab, Zone(".", [], "RSASHA256", 2048, children=top))
    lab.make_certificates()
    lab.start_target()
    lab.start_unbound()
    lab.start_forwarder([text(UNBOUND)])
    lab.start_relay()
    lab.start_client("relay", 'dnssec = { validate = true, trust_anchors = ["root.ds"] }')
    kinds: Counter[str] = Counter()
    for name, rdtype in questions(names):
        theirs = verdict(ask(UNBOUND, name, rdtype))
        for role, server in {
            "target": TARGET_DNS,
            "forwarder": FORWARDER,
            "client": CLIENT,
        }.items():
            # The client takes a single label for a host on the local network.
            if server == CLIENT and "." not in name.rstrip("."):
                continue
            lab.check(f"{role}: {name} {rdtype}", verdict(ask(server, name, rdtype)), theirs)
        kinds[theirs[0] + " AD" * theirs[1]] += 1
    print(f"{len(names)} zones; Unbound's verdicts: {dict(sorted(kinds.items()))}")
    common = sorted(kind for kind, count in kinds.items() if count >= QUESTIONS // 100)
    lab.check("kinds", common, ["NOERROR", "NOERROR AD", "NXDOMAIN", "NXDOMAIN AD", "SERVFAIL"])
