"""Runs the client for a household: behind dnsmasq, with groups of devices, and under `doctor`."""

import json
import plistlib
import ssl
import subprocess
from http.client import HTTPSConnection

import dns.message
import dns.query

from lib import acme
from lib.lab import (
    CLIENT,
    OUTBOUND,
    RELAY,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
    text,
    verdict,
)
from lib.scratch_root import Machine
from lib.zones import Zone, serve

SERVERS = ["--relay=https://relay.example/proxy", "--target=https://target.example/dns-query"]
DNSMASQ = ("127.0.0.8", 53)
ENCRYPTED = "127.0.0.7"
CHILD, TEENAGER, GUEST, PARENT = "127.0.5.1", "127.0.5.2", "127.0.6.1", "127.0.7.1"
DOH = "application/dns-message"
ROOT_PAYLOAD = "com.apple.security.root"
HOUSEHOLD = f"""
listen.https = ["{ENCRYPTED}:443"]
listen.dot = ["{ENCRYPTED}:853"]
listen.public_host = "{ENCRYPTED}"
tls = {{ cert = "home/{ENCRYPTED}.pem", key = "home/{ENCRYPTED}.key" }}
profile.ca_file = "home/ca.pem"
filter.block_rules = ["ads.wild.example"]
filter.groups = [
  {{ name = "children", devices = ["127.0.5.0/24"], block = ["games.txt"] }},
  {{ name = "teenagers", devices = ["{TEENAGER}"], allow_rules = ["ads.wild.example"] }},
  {{ name = "guests", devices = ["{GUEST}"], inherit = false }},
]"""


def rcode(name: str, source: str | None = None) -> str:
    return verdict(ask(CLIENT, name, source=source))[0]


def check_behind_dnsmasq(lab: Lab) -> None:
    machine = Machine(lab, "pi-hole", "systemctl", [])
    machine.write("etc/resolv.conf", f"nameserver {DNSMASQ[0]}\n")
    before = machine.snapshot()
    options = ["--listen=127.0.0.1:5335", f"--block={lab.folder}/games.txt", *SERVERS]
    lab.says(machine.service(1, "install", *options), "--no-system-dns")
    said = machine.service(0, "install", "--no-system-dns", *options)
    lab.says(said, "forward to 127.0.0.1:5335", "The dashboard is at http://127.0.0.1:5380/")
    resolv_conf = (machine.root / "etc/resolv.conf").read_text()
    lab.check("the system's resolver", resolv_conf, f"nameserver {DNSMASQ[0]}\n")
    settings = f"--listen-address={DNSMASQ[0]} --server=127.0.0.1#5335 --proxy-dnssec"
    common = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces"
    dnsmasq = lab.start(DNSMASQ, "dnsmasq", *common.split(), *settings.split())
    signed = ("NOERROR", True, ["a.wild.example. a 192.0.2.1"])
    lab.check("through dnsmasq", verdict(ask(DNSMASQ, "a.wild.example")), signed)
    lab.check("--block", verdict(ask(DNSMASQ, "games.wild.example"))[0], "NXDOMAIN")
    stop(dnsmasq)
    machine.service(0, "uninstall")
    machine.check("all is as it was", machine.snapshot(), before)


def check_groups(lab: Lab) -> None:
    names = ["games.wild.example", "to-games.example", "ads.wild.example"]
    # The second round is answered from the cache, which the other groups have filled.
    for _ in range(2):
        for device, wanted in [
            (PARENT, [True, True, False]),
            (CHILD, [False, False, False]),
            (TEENAGER, [True, True, True]),
            (GUEST, [True, True, True]),
        ]:
            lab.check(device, [rcode(name, device) == "NOERROR" for name in names], wanted)
    trust = ssl.create_default_context(cafile=lab.folder / "home/ca.pem")
    query = dns.message.make_query(names[0], "A")
    for device, wanted_code in [(PARENT, "NOERROR"), (CHILD, "NXDOMAIN")]:
        reply = dns.query.tls(
            query, ENCRYPTED, 12, source=device, ssl_context=trust, server_hostname=ENCRYPTED
        )
        lab.check("over DoT", verdict(reply)[0], wanted_code)
        https = HTTPSConnection(ENCRYPTED, context=trust, source_address=(device, 0), timeout=30)
        https.request("POST", "/dns-query", query.to_wire(), {"content-type": DOH})
        response = https.getresponse()
        lab.check("over DoH", verdict(dns.message.from_wire(response.read()))[0], wanted_code)
        lab.says(response.getheader("cache-control", ""), "private")
    lab.says(lab.command("client", "explain", names[0]), "For the group children, games")
    said = lab.command("client", "explain", names[0], f"--device={CHILD}")
    lab.says(said, "is blocked", "in the group children")
    lab.edit("client.toml", GUEST, TEENAGER)
    lab.says(lab.command("client", "check", code=1), 'already in the group "teenagers"')
    lab.edit("client.toml", f'"{TEENAGER}"], inherit', f'"{GUEST}"], inherit')


def check_profile(lab: Lab) -> None:
    url = json.loads(lab.command("client", "status", "--json"))["profile"]["url"]
    served = lab.run("curl", "--silent", "--noproxy", "*", "--cacert", "home/ca.pem", url)
    options = [f"https://{ENCRYPTED}/dns-query", "--ca=home/ca.pem"]
    lab.check("the command's", lab.command("client", "mobileconfig", *options).strip(), served)
    settings, root = plistlib.loads(served.encode())["PayloadContent"]
    ca = ssl.PEM_cert_to_DER_cert((lab.folder / "home/ca.pem").read_text())
    lab.check("its URL", settings["DNSSettings"]["ServerURL"], options[0])
    lab.check("its CA", (root["PayloadType"], root["PayloadContent"]), (ROOT_PAYLOAD, ca))
    lab.command("client", "mobileconfig", options[0], "--ca=home/ca.key", code=1)


def check_switches(lab: Lab) -> None:
    lab.check("AAAA", len(verdict(ask(CLIENT, "a.wild.example", "AAAA"))[2]), 1)
    switches = "filter.block_aaaa = true\nlimits.requests_per_second = 1\n"
    lab.edit("client.toml", "profile.", switches + "profile.")
    lab.command("client", "reload")
    lab.check("no AAAA", verdict(ask(CLIENT, "a.wild.example", "AAAA")), ("NOERROR", False, []))
    codes = [rcode("a.wild.example", CHILD) for _ in range(100)]
    lab.check("a device's burst", (codes[:10], "REFUSED" in codes), (["NOERROR"] * 10, True))
    lab.says(lab.command("client", "status"), f"{codes.count('REFUSED')} dns_rate")
    lab.check("its neighbour", rcode("a.wild.example", TEENAGER), "NOERROR")


def check_acme(lab: Lab) -> None:
    """The client takes the relay's address, where the lab's CA looks for `relay.example`."""
    config = f"""listen = {{ dns = [], https = ["{text(RELAY)}"] }}
    acme = {{ domains = ["relay.example"], directory = "{acme.DIRECTORY}" }}
    relays = [{{ url = "https://127.0.0.9/proxy" }}]
    targets = [{{ url = "https://127.0.0.10/dns-query" }}]
    {acme.OUTBOUND}"""
    with acme.authority(lab) as authority:
        lab.start_ours("client", RELAY, config)
        lab.check("a certificate by ACME", eventually(authority.serial), True)


def doctor(lab: Lab, machine: Machine, code: int = 0, *wrapper: str) -> str:
    program = [str(lab.programs["client"]), "-c", "client.toml", "--log-level=error"]
    command = [*wrapper, *program, "doctor", f"--root={machine.root}"]
    done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, timeout=120)
    lab.check(done.stdout + done.stderr, done.returncode, code)
    return " ".join(done.stdout.split())


def check_doctor(lab: Lab, relay: subprocess.Popen[bytes]) -> None:
    machine = Machine(lab, "doctor", "", [])
    machine.write("etc/resolv.conf", "nameserver 192.0.2.53\n")
    config = f"""listen.dns = ["127.0.0.1:53", "127.0.0.17:53"]
    filter.block = ["games.txt"]
    relays = [{{ url = "https://relay.example/proxy" }}]
    targets = [{{ url = "https://target.example/dns-query" }}]
    {OUTBOUND}bootstrap = []"""
    client = lab.start_ours("client", ("127.0.0.17", 53), config)
    ask(("127.0.0.1", 53), "a.wild.example")
    said = doctor(lab, machine)
    lab.says(
        said, "daemon running", "system asks 192.0.2.53", "games.txt: 1 entries", "clock right"
    )
    lab.check("one problem", said.count("Fix:"), 1)

    machine.write("etc/resolv.conf", "nameserver 127.0.0.1\n")
    machine.write("etc/docker/daemon.json", "{}")
    lab.says(doctor(lab, machine), "system asks the client", "Docker asks Google's 8.8.8.8")
    machine.write("etc/docker/daemon.json", '{"dns": ["127.0.0.17"]}')
    lab.check("no problem", "Fix:" in doctor(lab, machine), False)
    lab.says(doctor(lab, machine, 0, "faketime", "+3 hours"), "it is 3 h ahead of the relays'")

    lab.edit("client.toml", '"games.txt"', '"games.txt", "https://127.0.0.9/list.txt"')
    lab.says(doctor(lab, machine), "the daemon has not read https://127.0.0.9/list.txt")
    lab.command("client", "reload")
    lab.wait_for(client, "not downloaded")
    lab.says(doctor(lab, machine), "NOT in force", "list.txt cannot be downloaded")
    stop(client)
    lab.says(doctor(lab, machine), "daemon not running")
    stop(relay)
    said = doctor(lab, machine, 1)
    lab.check(f"the daemon and the relay, once each: {said}", said.count("Fix:"), 2)


with open_lab() as lab:
    records = ["*.wild A 192.0.2.1", "*.wild AAAA 2001:db8::1", "to-games CNAME games.wild"]
    example = Zone("example.", [*records, f"relay A {RELAY[0]}"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.write("games.txt", "games.wild.example\n")
    lab.start_target()
    relay = lab.start_relay()
    check_behind_dnsmasq(lab)
    lab.run(str(lab.programs["client"]), "make-certs", "--out=home", ENCRYPTED)
    client = lab.start_client("relay", HOUSEHOLD)
    for check in (check_groups, check_profile, check_switches):
        check(lab)
    stop(client)
    check_doctor(lab, relay)
    check_acme(lab)
