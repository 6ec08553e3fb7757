"""Imports configurations of dnscrypt-proxy, and runs the client on the result."""

import re
import subprocess
import tomllib
from typing import Any

from lib.lab import BINARIES, CLIENT, OUTBOUND, TARGET_DNS, Lab, ask, open_lab, text, verdict
from lib.zones import Zone, serve

MINISIGN_KEY = "RWQf6LRCGA9i53mlYecO4IzT51TGPpvWucNSCh1CBM0QTaLn73Y7GFO3"
DOH_STAMP = "sdns://AgcAAAAAAAAAAAALZG9oLmV4YW1wbGUKL2Rucy1xdWVyeQ"
RELAY_ENTRY = [str(BINARIES / "odoh-relay"), "-c", "relay.toml", "list-entry", "odohrelay-two"]
SOURCES = "\n".join(
    f"""[sources.{name}]
    urls = ['https://lists.example/{name}.md']
    cache_file = '{name}.md'
    minisign_key = '{MINISIGN_KEY}'
    refresh_delay = 73"""
    for name in ("public-resolvers", "odoh-servers", "odoh-relays")
)


def convert(lab: Lab, old: str, code: int = 0) -> tuple[str, str]:
    """Returns the new configuration and the notes."""
    command = [str(lab.programs["client"]), "import", lab.write("dnscrypt-proxy.toml", old)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    lab.check(f"{old}: {done.stderr}", done.returncode, code)
    return done.stdout, done.stderr


def parsed(lab: Lab, old: str) -> tuple[dict[str, Any], str]:
    new, notes = convert(lab, old)
    return tomllib.loads(new), notes


def check_working_configuration(lab: Lab, stamps: dict[str, str]) -> None:
    lab.write("blocked.txt", "ads[0-9].wild.example\n*.tracker.wild.example\n")
    lab.write("allowed.txt", "ads7.wild.example\n")
    lab.write("ips.txt", "198.51.100.*\n")
    lab.write("cloaks.txt", "printer.home.arpa 192.168.1.9\n")
    lab.write("forward.txt", f"# Office\noffice.example {text(TARGET_DNS)}\nlonely.example\n")
    old = f"""listen_addresses = ['{text(CLIENT)}']
    server_names = ['mine', 'plain-doh']
    block_ipv6 = true
    blocked_query_response = 'refused'
    forwarding_rules = 'forward.txt'
    cloaking_rules = 'cloaks.txt'
    cache_size = 4096
    cache_max_ttl = 100
    timeout = 5000
    blocked_names = {{ blocked_names_file = 'blocked.txt', log_file = 'blocked.log' }}
    allowed_names.allowed_names_file = 'allowed.txt'
    blocked_ips.blocked_ips_file = 'ips.txt'
    doh_client_x509_auth.creds = [{{ client_key = 'a secret' }}]
    anonymized_dns.routes = [{{ server_name = 'mine', via = ['{stamps["relay"]}'] }}]
    static.mine.stamp = '{stamps["target"]}'
    static.plain-doh.stamp = '{DOH_STAMP}'"""
    new, notes = convert(lab, old)
    lab.says(notes, "timeout: has no", "blocked_names.log_file: has no", "static.plain-doh: left")
    lab.says(notes, "forward.txt, line 3: LEFT OUT", "doh_client_x509_auth.creds")
    lab.check("no value is shown", "a secret" in notes, False)
    lab.start_ours("client", CLIENT, f"{new}{OUTBOUND}bootstrap = []")
    for name, wanted in {
        "a.wild.example": "NOERROR 192.0.2.1",
        "ads1.wild.example": "REFUSED",
        "ads7.wild.example": "NOERROR 192.0.2.1",
        "bad-address.example": "REFUSED",
        "printer.home.arpa": "NOERROR 192.168.1.9",
        "office.example": "NOERROR 192.0.2.3",
    }.items():
        rcode, _, records = verdict(ask(CLIENT, name))
        lab.check(name, " ".join([rcode, *(record.split()[-1] for record in records)]), wanted)
    lab.check("no AAAA", verdict(ask(CLIENT, "a.wild.example", "AAAA"))[2], [])
    lab.check("the TTL's bound", ask(CLIENT, "a.wild.example").answer[0].ttl <= 100, True)
    lab.says(lab.command("client", "explain", "office.example"), "is forwarded")


def check_lists(lab: Lab, stamps: dict[str, str]) -> None:
    named = f"""odoh_servers = true
    server_names = ['odoh-one', 'cloudflare']
    anonymized_dns.routes = [{{ server_name = '*', via = ['odohrelay-two'] }}]
    {SOURCES}"""
    for has_copies in (False, True):
        if has_copies:
            lab.write("odoh-servers.md", f"## odoh-one\n{stamps['target']}\n")
            lab.write("odoh-relays.md", f"## odohrelay-two\n{stamps['relay']}\n")
        new, notes = parsed(lab, named)
        chosen = [(entry["only"], entry["refresh_every"]) for entry in new["lists"]]
        lab.check("named entries", chosen, [(["odohrelay-two"], "73h"), (["odoh-one"], "73h")])
        lab.says(notes, '"cloudflare" is left out', "sources.public-resolvers: left out")
    lab.check("a relay and a target of two operators", "NO PATH" in notes, False)
    same_host = lab.run("env", "ODOH__LISTEN__PUBLIC_HOST=target.example", *RELAY_ENTRY)
    lab.write("odoh-relays.md", same_host)
    lab.says(parsed(lab, named)[1], "NO PATH is allowed")
    new, _ = parsed(lab, f"odoh_servers = true\nrequire_nofilter = false\n{SOURCES}")
    chosen = [(entry.get("only"), entry["require"]) for entry in new["lists"]]
    lab.check("all entries", chosen, [(None, []), (None, ["no_logs"])])


def check_other_files(lab: Lab) -> None:
    old = f"""listen_addresses = [':53']
    bootstrap_resolvers = ['192.0.2.9:53']
    ignore_system_dns = true
    proxy = 'socks5://127.0.0.1:9050'
    cache = 'yes'
    disabled_server_names = ['odoh-cloudflare']
    {SOURCES}"""
    new, notes = parsed(lab, old)
    outbound = {"bootstrap": ["192.0.2.9:53"], "proxy": "socks5://127.0.0.1:9050"}
    lab.check("no ODoH", new, {"listen": {"dns": ["0.0.0.0:53", "[::]:53"]}, "outbound": outbound})
    lab.says(notes, "selects no ODoH server, so the built-in", "cache: left out")
    lab.says(notes, "disabled_server_names: NOT APPLIED")
    lab.says(convert(lab, "[listen]\ndns = []", 1)[1], "expected a dnscrypt-proxy.toml")
    lab.says(convert(lab, "\nserver_names = [", 1)[1], "line 2")
    lab.says(convert(lab, "server_names = []\ncloaking_rules = 'gone.txt'", 1)[1], "gone.txt")


with open_lab() as lab:
    records = ["*.wild A 192.0.2.1", "*.wild AAAA 2001:db8::1", "bad-address A 198.51.100.7"]
    example = Zone("example.", [*records, "office A 192.0.2.3"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.start_target()
    lab.start_relay()
    entries = {role: lab.command(role, "list-entry") for role in ("relay", "target")}
    stamps = {role: re.findall(r"sdns://\S+", entry)[0] for role, entry in entries.items()}
    check_working_configuration(lab, stamps)
    check_lists(lab, stamps)
    check_other_files(lab)
