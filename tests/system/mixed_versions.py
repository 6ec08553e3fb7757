"""Resolves names through every mix of released and current client, relay and target.

The argument is the folder of the released programs. The current ones are in ODOH_BIN.
"""

import itertools
import shutil
import sys
from pathlib import Path

from lib.lab import BINARIES, CLIENT, ROLES, Lab, ask, open_lab, stop, verdict
from lib.zones import Zone, serve

VERSIONS = {"released": Path(sys.argv[1]).resolve(), "current": BINARIES}
# The key lists of the two suites have different URLs.
SUITES = ["x25519", "x-wing"]


def check_mix(lab: Lab, versions: dict[str, str]) -> None:
    for role, version in versions.items():
        lab.programs[role] = VERSIONS[version] / f"odoh-{role}"
        # A released program refuses state in a newer format, as it should.
        shutil.rmtree(lab.folder / f"{role}-state", ignore_errors=True)
    mix = ", ".join(f"{version} {role}" for role, version in versions.items())
    servers = [lab.start_target(f"keys.suites = {SUITES}"), lab.start_relay()]
    for suite in SUITES:
        # The key must come through the relay, which also tests its key copy and its tunnel.
        client = lab.start_client("relay", suite=suite)
        signed = ("NOERROR", True, ["www.example. a 192.0.2.1"])
        lab.check(f"{mix}, {suite}", verdict(ask(CLIENT, "www.example")), signed)
        stop(client)
    for server in servers:
        stop(server)


with open_lab() as lab:
    example = Zone("example.", ["www A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    for versions in itertools.product(VERSIONS, repeat=len(ROLES)):
        check_mix(lab, dict(zip(ROLES, versions, strict=True)))
