"""Stand-ins for the public servers that the daemons use by default, under their real names.

With them, a command from the docs runs unchanged in a network namespace that has no way out.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from select import select

from lib.acme import authority
from lib.lab import TARGET_DNS, Lab, text
from lib.web import Request, Response, canned_server, https_server
from lib.zones import Zone, serve, spoil_signature

# The daemons refuse documentation addresses for a public server, so these are ordinary ones.
RELAYS = {"odoh-relay.edgecompute.app": "11.0.1.1", "odoh-relay.numa.rs": "11.0.2.1"}
TARGETS = {
    "odoh.cloudflare-dns.com": "11.0.3.1",
    "odoh.crypto.sx": "11.0.4.1",
    "dope.snowstorm.love": "11.0.5.1",
}
LISTS = {"raw.githubusercontent.com": "11.0.6.1"}
CA = dict.fromkeys(["acme-v02.api.letsencrypt.org", "ca.example"], "11.0.7.1")
BOOTSTRAP = "9.9.9.9"
NAME_SERVERS = {".": "11.0.8.1", "org.": "11.0.8.2", "example.org.": "11.0.8.3"}
# The address of the reader's own relay or target.
OWN_SERVER = "11.0.9.1"
HOSTS = RELAYS | TARGETS | LISTS | CA
BLOCK_LIST = Response(200, b"||ads.example.org^\n||tracker.example.org^\n")


def serve_zones(lab: Lab) -> None:
    def zone(name: str, records: list[str], *children: Zone) -> Zone:
        servers = {f"ns.{name.lstrip('.')}": NAME_SERVERS[name]}
        return Zone(name, records, "ECDSAP256SHA256", children=list(children), servers=servers)

    records = [f"{label} A 192.0.2.1" for label in ("@", "www", "ads", "games", "shop", "broken")]
    records += [f"{role} A {OWN_SERVER}" for role in ("relay", "target")]
    example = zone("example.org.", records)
    example.damage = spoil_signature("broken.example.org.", "A")
    in_org = [host for host in HOSTS if host.endswith(".org")]
    org = zone("org.", [f"{host}. A {HOSTS[host]}" for host in in_org], example)
    others = [f"{host}. A {address}" for host, address in HOSTS.items() if host not in in_org]
    serve(lab, zone(".", others, org))


def make_certificate(lab: Lab) -> None:
    """Writes `public.pem` and `public.key`, for all of the hosts."""
    names = ",".join([f"IP:{BOOTSTRAP}", *(f"DNS:{host}" for host in HOSTS)])
    lab.run(
        *"openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(),
        *"-subj /CN=public -CA ca.pem -CAkey ca.key -keyout public.key -out public.pem".split(),
        *f"-addext subjectAltName={names} -addext basicConstraints=CA:FALSE".split(),
    )


def start_targets(lab: Lab, router: str) -> None:
    """One daemon plays the targets, the bootstrap resolver, and the resolvers of router and CA."""
    https = [f"{address}:443" for address in (*TARGETS.values(), BOOTSTRAP)]
    config = f"""listen = {{ https = {https}, dns = ["{text(TARGET_DNS)}", "{router}:53"] }}
    access.dns_networks = ["0.0.0.0/0"]
    tls = {{ cert = "public.pem", key = "public.key" }}
    resolver = {{ root_hints = "root.hints", trust_anchors = ["root.ds"] }}"""
    lab.start_ours("target", TARGET_DNS, config)


def start_relays(lab: Lab) -> None:
    """HAProxy plays the relays, as the built-in ones are other software without the key tunnel."""
    first, second = RELAYS.values()
    rules = f"""bind {second}:443 ssl crt {lab.bundle("public")} alpn h2
    http-request deny deny_status 405 unless METH_POST
    http-request set-var(txn.host) url_param(targethost)
    http-request set-uri %[url_param(targetpath),url_dec]
    http-after-response set-header date %[date,http_date]
    use-server own if {{ var(txn.host) -m str target.example.org }}
    server own {OWN_SERVER}:443 ssl verify none sni str(target.example.org) alpn h2 weight 0
    server public {next(iter(TARGETS.values()))}:443 ssl verify none alpn h2"""
    lab.start_haproxy("public", (first, 443), rules)


@contextmanager
def default_servers(lab: Lab, router: str) -> Iterator[str]:
    """Runs them all in this namespace. Yields the certificates that a machine must trust."""
    for address in {*HOSTS.values(), *NAME_SERVERS.values(), BOOTSTRAP}:
        lab.run(*f"ip address add {address}/32 dev lo".split())
    serve_zones(lab)
    lab.make_certificates()
    make_certificate(lab)
    start_targets(lab, router)
    start_relays(lab)
    with ExitStack() as stack:
        ca = stack.enter_context(authority(lab))

        def as_lets_encrypt(asked: Request) -> Response:
            return ca.respond(replace(asked, path=asked.path.replace("/directory", "/dir")))

        stack.enter_context(https_server(lab, "public", (CA["ca.example"], 443), as_lets_encrypt))
        folder = "/hagezi/dns-blocklists/main/adblock"
        lists = {f"{folder}/{name}.txt": BLOCK_LIST for name in ("multi", "pro")}
        stack.enter_context(
            canned_server(lab, "public", (LISTS["raw.githubusercontent.com"], 443), lists)
        )
        yield (lab.folder / "ca.pem").read_text() + ca.root


def serve_socks(listener: socket.socket) -> None:
    """Plays Tor on `listener`: a SOCKS5 proxy that takes any credentials, and finds the targets."""

    def carry(client: socket.socket) -> None:
        def read_field() -> bytes:
            return client.recv(client.recv(1)[0], socket.MSG_WAITALL)

        with client, suppress(OSError, IndexError):
            client.recv(1)
            read_field()
            client.sendall(b"\5\2")
            client.recv(1)
            read_field()
            read_field()
            client.sendall(b"\1\0")
            client.recv(4, socket.MSG_WAITALL)
            host = read_field().decode()
            port = int.from_bytes(client.recv(2, socket.MSG_WAITALL))
            with socket.create_connection((TARGETS[host], port)) as server:
                client.sendall(b"\5\0\0\1" + bytes(6))
                while ready := select([client, server], [], [], 30)[0]:
                    if not (data := ready[0].recv(1 << 16)):
                        return
                    (server if ready[0] is client else client).sendall(data)

    def accept() -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=carry, args=[listener.accept()[0]], daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
