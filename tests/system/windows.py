"""Runs the Windows client named by the argument under Wine, with a Linux relay and target."""

import select
import socket
import sys
from pathlib import Path

import dns.message
import dns.query

from lib.lab import CLIENT, OUTBOUND, ask, fetch, open_lab, text, verdict
from lib.wine import boot_wine
from lib.zones import Zone, serve

PROGRAM = ["wine", str(Path(sys.argv[1]).resolve()), "--config", "client.toml"]
ADMIN = "127.0.0.1:9090"
CONFIG = f"""
listen = {{ dns = ["{text(CLIENT)}"], admin = ["{ADMIN}"] }}
relays = [{{ url = "https://relay.example/proxy" }}]
targets = [{{ url = "https://target.example/dns-query" }}]
filter.block = ["blocked.txt"]
{OUTBOUND}"""
SIGNED = ("NOERROR", True, ["www.example. a 192.0.2.1"])
REVOCATIONS = ("127.0.0.9", 80)

with open_lab() as lab, socket.create_server(REVOCATIONS) as revocations:
    example = Zone("example.", ["* A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates(f"crlDistributionPoints=URI:http://{text(REVOCATIONS)}/list")
    lab.start_target()
    lab.start_relay()
    lab.write("client.toml", CONFIG)
    lab.write("blocked.txt", "ads.example\n")
    with boot_wine(lab):
        client = lab.start(CLIENT, *PROGRAM)
        lab.check("over UDP", verdict(ask(CLIENT, "www.example")), SIGNED)
        query = dns.message.make_query("www.example", "A", want_dnssec=True)
        lab.check("over TCP", verdict(dns.query.tcp(query, CLIENT[0], 12, CLIENT[1])), SIGNED)
        lab.check("a blocked name", verdict(ask(CLIENT, "ads.example"))[0], "NXDOMAIN")
        # Windows reports a reply that found no one as an error of the next read.
        with socket.socket(type=socket.SOCK_DGRAM) as gone:
            gone.sendto(dns.message.make_query("gone.example", "A").to_wire(), CLIENT)
        dns.query.tcp(dns.message.make_query("gone.example", "A"), CLIENT[0], 12, CLIENT[1])
        ask(CLIENT, "www.example")
        lab.check("after an app has gone", verdict(ask(CLIENT, "new.example"))[0], "NOERROR")
        lab.check("the dashboard", "<html" in fetch(f"http://{ADMIN}/"), True)
        lab.check("explain", "is blocked" in lab.run(*PROGRAM, "explain", "ads.example"), True)
        lab.says(lab.run(*PROGRAM, "status"), "relay.example: up")
        lab.run(*PROGRAM, "allow", "ads.example")
        lab.check("a command", verdict(ask(CLIENT, "ads.example"))[0], "NOERROR")
        lab.says(lab.run(*PROGRAM, "reload"), "Reloaded")
        saved = list(lab.folder.glob("wine/drive_c/users/*/AppData/Local/odoh-client/*.json"))
        lab.check("its state is in the user's folder", bool(saved), True)
        asked, _, _ = select.select([revocations], [], [], 0)
        lab.check("a fetch while verifying, which would need the client's own DNS", asked, [])
        if lab.failed:
            print(lab.log(client))
