"""Asks with Knot's kdig over each encrypted transport, at the target and through the client."""

import re
import subprocess

from lib.lab import CLIENT, TARGET, Lab, open_lab, stop
from lib.zones import Zone, serve

TRANSPORTS = [["+tls"], ["+quic"], ["+https"], ["+https-get"]]


def kdig(lab: Lab, server: str, transport: list[str], *question: str) -> str:
    trust = ["+tls-ca=ca.pem", "+tls-hostname=target.example", "+timeout=10", "+retry=0"]
    # A later +tls-ca would turn +quic back into +tls.
    command = ["kdig", f"@{server}", *trust, *transport, *question]
    done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, timeout=60)
    return done.stdout + done.stderr


def summary(output: str) -> object:
    """Returns the status, the AD flag, the number of answers, and the size modulo the padding."""
    found = re.search(
        r"HEADER.*?status: (\w+).*?Flags: ([\w ]+);.*?ANSWER: (\d+).*Received (\d+)", output, re.S
    )
    if not found:
        return output
    return found[1], "ad" in found[2].split(), int(found[3]), int(found[4]) % 468


def check_transports(lab: Lab, server: str) -> None:
    for transport in TRANSPORTS:
        for question, wanted in [
            (["www.example"], ("NOERROR", True, 1, 0)),
            (["none.example", "+dnssec"], ("NXDOMAIN", True, 0, 0)),
            (["big.example", "TXT"], ("NOERROR", True, 40, 0)),
        ]:
            lab.check(
                f"{server} {transport} {question}",
                summary(kdig(lab, server, transport, *question)),
                wanted,
            )


def encrypted(address: str) -> str:
    return f'listen.dot = ["{address}:853"]\nlisten.doq = ["{address}:853"]\n'


with open_lab() as lab:
    big = [f'big TXT "{number}{"x" * 200}"' for number in range(40)]
    example = Zone("example.", ["www A 192.0.2.1", *big], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.start_target(encrypted(TARGET[0]))
    check_transports(lab, TARGET[0])

    lab.start_relay()
    client_listeners = f"""{encrypted(CLIENT[0])}
    listen.https = ["{CLIENT[0]}:443"]
    tls = {{ cert = "target.pem", key = "target.key" }}
    """
    client = lab.start_client("relay", client_listeners)
    check_transports(lab, CLIENT[0])
    stop(client)
    saved = lab.folder / "client-state/cache.bin"
    lab.check("the client keeps no history by default", saved.exists(), False)

    client = lab.start_client("relay", client_listeners + 'access.dns_networks = ["10.0.0.0/8"]')
    for transport in TRANSPORTS:
        answered = "192.0.2.1" in kdig(lab, CLIENT[0], transport, "www.example")
        lab.check(f"{transport} from outside the client's networks", answered, False)
    stop(client)

    client = lab.start_client("relay", client_listeners + "cache.persist = true")
    kdig(lab, CLIENT[0], TRANSPORTS[0], "www.example")
    stop(client)
    lab.check("the client keeps its cache if asked", b"\3www\7example" in saved.read_bytes(), True)
