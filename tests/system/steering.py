"""Runs each command of the control socket against real daemons that have no admin listener."""

import json
import os
import re
import signal
import stat
import subprocess
from typing import Any

from lib.lab import (
    CLIENT,
    LISTENERS,
    ROLES,
    TARGET_DNS,
    Address,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
    verdict,
)
from lib.zones import Zone, serve, server

Process = subprocess.Popen[bytes]
EXPIRED = ["-i", "20200101000000", "-e", "20210101000000"]
daemons: dict[str, Process] = {}


def answer(name: str, at: Address = TARGET_DNS) -> str:
    """Returns the last address in the answer, or else the response code."""
    rcode, _, records = verdict(ask(at, name))
    addresses = [record.split()[-1] for record in records if " a " in record]
    return addresses[-1] if addresses else rcode


def status(lab: Lab, role: str) -> Any:
    return json.loads(lab.command(role, "status", "--json"))


def restart(lab: Lab, role: str, how: signal.Signals = signal.SIGTERM) -> None:
    daemons[role].send_signal(how)
    daemons[role].wait(timeout=30)
    daemons[role] = lab.start(LISTENERS[role], str(lab.programs[role]), "-c", f"{role}.toml")
    lab.wait_for(daemons[role], "listening for")


def is_cached(lab: Lab, role: str, name: str) -> bool:
    return bool(json.loads(lab.command(role, "cache", name, "--json"))["answers"])


def change_zone(lab: Lab, old: str, new: str) -> None:
    """Edits the unsigned zone, and waits until its name server has the change."""
    lab.edit("plain.example.zone", old, new)
    [nsd] = [one for one in lab.processes if "nsd-2.conf" in str(one.args)]
    nsd.send_signal(signal.SIGHUP)
    label, _, address = new.splitlines()[-1].split()
    eventually(lambda: answer(f"{label}.plain.example", (server(2), 53)) == address)


def check_status(lab: Lab) -> None:
    answer("www.example", CLIENT)
    lab.says(lab.command("client", "status"), "ready        yes", "relay.example: up", "1 entries")
    lab.says(lab.command("relay", "status"), "https://relay.example/proxy", "sdns://", "expires in")
    lab.says(lab.command("target", "status"), "https://target.example/dns-query", " s old")
    for role in ROLES:
        lab.check("the role", status(lab, role)["role"], role)
        mode = (lab.folder / f"{role}-state/{role}.sock").stat().st_mode
        lab.check("only the owner may use the socket", stat.S_IMODE(mode), 0o600)


def check_reload(lab: Lab) -> None:
    for role in ROLES:
        good = (lab.folder / f"{role}.toml").read_text()
        lab.write(f"{role}.toml", good + "\nnot TOML")
        lab.says(lab.command(role, "reload", code=1), "old settings stay", f"{role}.toml, line")
        lab.says(lab.command(role, "status"), "last reload  FAILED")
        lab.write(f"{role}.toml", 'listen.http = ["127.0.0.1:8080"]\nadmin.hosts = ["a"]\n' + good)
        said = lab.command(role, "reload")
        lab.says(said, "changes to admin.hosts.", "restart to change listen.")
        lab.check("the failure is cleared", status(lab, role)["last_failed_reload"], None)
        lab.write(f"{role}.toml", good)
        outcome = json.loads(lab.command(role, "reload", "--json"))
        lab.check("as JSON", outcome, {"applied": ["admin.hosts"], "needs_restart": []})


def check_wrong_answer(lab: Lab) -> None:
    """A zone is corrected, and the operator makes the target forget its old data."""
    names = ["www.plain.example", "alias.example", "mail.plain.example", "new.plain.example"]
    lab.check("at first", [*map(answer, names)], ["192.0.2.1"] * 3 + ["NXDOMAIN"])
    answer("www.plain.example", CLIENT)
    change_zone(lab, "192.0.2.1\nmail A 192.0.2.1", "192.0.2.2\nmail A 192.0.2.2\nnew A 192.0.2.2")
    restart(lab, "target")
    eventually(lambda: is_cached(lab, "target", names[0]))
    lab.says(lab.command("target", "cache", names[0]), "A 192.0.2.1", "served by ns.plain.example.")
    first = lab.command("target", "trace", names[0], "--log-level=error").splitlines()[0]
    lab.says(first, "has cached something else: NOERROR, A 192.0.2.1")

    lab.says(lab.command("target", "flush", "https://www.plain.example/a"), "Answers removed: 2")
    # A crash leaves no time to save, so this shows that the flush itself has.
    restart(lab, "target", signal.SIGKILL)
    eventually(lambda: is_cached(lab, "target", names[2]))
    lab.check("one name", [*map(answer, names)], ["192.0.2.2"] * 2 + ["192.0.2.1", "NXDOMAIN"])
    lab.check("trace agrees", "note" in lab.command("target", "trace", names[0]), False)
    lab.command("target", "flush", "*.plain.example")
    lab.check("the zone", [*map(answer, names)], ["192.0.2.2"] * 4)
    lab.check("another zone stays", is_cached(lab, "target", "www.example"), True)

    change_zone(lab, "www A 192.0.2.2", "www A 192.0.2.3")
    lab.command("target", "flush", "alias.example")
    lab.check("an alias is flushed with its target", answer("alias.example"), "192.0.2.3")
    lab.check("the client's copy", answer(names[0], CLIENT), "192.0.2.1")
    lab.command("client", "flush", names[0])
    lab.check("the client's flush", answer(names[0], CLIENT), "192.0.2.3")
    for role in ("client", "target"):
        lab.says(lab.command(role, "flush"), "Flushed everything")
        lab.says(lab.command(role, "cache", "www.example"), "No answer is cached")


def check_broken_dnssec(lab: Lab) -> None:
    """A domain is broken. The operator flushes it, sets a negative anchor, and sees that expire."""
    name = "www.broken.example"
    lab.check("broken", answer(name, CLIENT), "SERVFAIL")
    lab.says(lab.command("target", "cache", name), "broken.example. BREAKS THE CHAIN")
    failed = r"FAILS .* by key \d+, from 2020-01-01T00:00:00Z to 2021-01-01T00:00:00Z"
    lab.check("trace", bool(re.search(failed, lab.command("target", "trace", name, code=1))), True)
    lab.command("target", "flush", "broken.example", "--zone")
    lab.check("a flush does not mend it", answer(name), "SERVFAIL")
    lab.check("errors are counted", status(lab, "target")["errors"], {"dnssec_bogus": 2})

    said = lab.command("target", "insecure", "add", "*.broken.example")
    lab.says(said, "broken.example. is not validated, for 60 min")
    unproven = ("NOERROR", False, [f"{name}. a 192.0.2.9"])
    lab.check("the anchor", verdict(ask(CLIENT, name)), unproven)
    lab.check("its neighbours are validated", verdict(ask(TARGET_DNS, "www.example"))[1], True)
    lab.says(lab.command("target", "trace", name, code=1), "running daemon, broken.example. is not")
    restart(lab, "target")
    lab.check("after a restart", verdict(ask(TARGET_DNS, name)), unproven)
    lab.command("target", "insecure", "remove", "broken.example")
    lab.check("removed", answer(name), "SERVFAIL")

    for is_running in (True, False):
        lab.command("target", "insecure", "add", "broken.example", "--for", "5s")
        lab.check("for a time", answer(name), "192.0.2.9")
        if is_running:
            lab.wait_for(daemons["target"], "has expired")
        else:
            stop(daemons["target"])
            lab.edit("target-state/insecure.json", '.": 1', '.": ')
            restart(lab, "target")
        lab.check("expired", answer(name), "SERVFAIL")
        lab.says(lab.command("target", "insecure", "list"), "no negative trust anchor")
        lab.check("the rest of the cache stays", is_cached(lab, "target", "www.example"), True)
    for wrong in (["add", "."], ["add", "a.example", "--for=8d"], ["remove", "a.example"]):
        lab.command("target", "insecure", *wrong, code=1)


def check_insecure_zones(lab: Lab) -> None:
    lab.edit("target.toml", "[resolver]", '[resolver]\ninsecure_zones = ["broken.example"]')
    lab.says(lab.command("target", "reload"), "changes to resolver.insecure_zones.\n")
    lab.check("applied", answer("www.broken.example"), "192.0.2.9")
    restart(lab, "target")
    lab.check("the saved cache", lab.wait_for(daemons["target"], "cached answers"), True)
    lab.check("has the old names", is_cached(lab, "target", "www.example"), True)

    lab.edit("client.toml", "cache.persist", "dnssec.validate = true\ncache.persist")
    restart(lab, "client")
    lab.check("a validating client", answer("www.broken.example", CLIENT), "SERVFAIL")
    lab.edit("client.toml", "cache.p", 'dnssec.insecure_zones = ["broken.example"]\ncache.p')
    lab.command("client", "reload")
    lab.check("its own zones", answer("www.broken.example", CLIENT), "192.0.2.9")


def check_reload_before_a_restart(lab: Lab) -> None:
    """A reloadable key is applied even while another key waits for a restart."""

    def is_denied_here() -> bool:
        # Only the root's own denial is signed.
        return not verdict(ask(CLIENT, "use-application-dns.net"))[1]

    before = (lab.folder / "client.toml").read_text()
    lab.edit("client.toml", "filter = { ", "filter = { disable_firefox_doh = true, ")
    lab.command("client", "reload")
    lab.check("Firefox's canary is denied", is_denied_here(), True)
    lab.write("client.toml", "privacy.key_refetch_burst = 4\n" + before)
    lab.command("client", "reload")
    lab.check("and resolved again", is_denied_here(), False)
    lab.write("client.toml", before)
    lab.command("client", "reload")


def check_new_servers(lab: Lab) -> None:
    def targets() -> list[str]:
        return [target["name"] for target in status(lab, "client")["targets"]]

    answer("www.example", CLIENT)
    lab.edit("client.toml", "https://target.example", "https://a.many.example")
    lab.edit("client.toml", "cache.p", "privacy.key_refetch_burst = 4\ncache.p")
    lab.says(lab.command("client", "reload"), "restart to change privacy, targets.")
    lab.check("new targets wait for the new rules", targets(), ["target.example"])
    lab.edit("client.toml", "privacy.key_refetch_burst = 4", "")
    lab.edit("client.toml", "https://a.many.example/dns-query", "https://target.example:444/q")
    lab.edit("client.toml", '/proxy" }', '/proxy", operator = "someone" }')
    lab.says(lab.command("client", "reload"), "changes to relays, targets.")
    lab.check("the old target is gone", answer("1.wild.example", CLIENT), "SERVFAIL")
    lab.edit("client.toml", "target.example:444/q", "target.example/dns-query")
    lab.edit("client.toml", '"x25519" }]', '"x25519" }, { url = "https://a.many.example/q" }]')
    lab.command("client", "reload")
    lab.check("two targets", targets(), ["target.example", "a.many.example"])
    lab.check("they answer", answer("2.wild.example", CLIENT), "192.0.2.1")
    restart(lab, "client")
    lab.check("the saved cache", lab.wait_for(daemons["client"], "cached answers"), True)
    lab.check("has the old names", is_cached(lab, "client", "www.example"), True)


def check_blocking(lab: Lab) -> None:
    def resolves(label: str) -> bool:
        return answer(f"{label}.wild.example", CLIENT) == "192.0.2.1"

    lab.says(lab.command("client", "pause", "2m"), "paused for 2 min")
    lab.check("paused", resolves("ads"), True)
    lab.says(lab.command("client", "block", "b.wild.example"), "no effect now: Blocking is paused")
    lab.command("client", "resume")
    lab.check("resumed", resolves("ads"), False)
    lab.command("client", "pause", "2d", code=1)

    lab.command("client", "allow", "https://ads.wild.example/x.js")
    lab.command("client", "block", "listed-as-good.wild.example")
    lab.command("client", "block", "worse.ads.wild.example")
    restart(lab, "client")
    outcomes = [*map(resolves, ["a.ads", "worse.ads", "listed-as-good"])]
    lab.check("the user's word beats the lists", outcomes, [True, False, False])
    said = lab.command("client", "explain", "https://listed-as-good.wild.example/")
    lab.says(said, "your rule `block listed-as-good.wild.example`", "That wins over")
    lab.command("client", "allow", "worse.ads.wild.example", "--for=4s")
    lab.check("for a time", resolves("worse.ads"), True)
    lab.check("and then blocked again", eventually(lambda: not resolves("worse.ads")), True)
    lab.command("client", "allow", "ads.wild.example", "--remove")
    lab.check("removed", resolves("ads"), False)
    lab.says(lab.command("client", "allow", "ads.wild.example", "--remove", code=1), "not allowed")


def check_offline_commands(lab: Lab) -> None:
    for arguments, wanted in [
        (["nas.home.arpa"], "192.168.1.5"),
        (["-x", "192.168.1.5"], "nas.home.arpa."),
        (["https://www.example/page"], "192.0.2.1"),
        (["web.home.arpa"], "www.example.\n192.0.2.1"),
        (["ads.wild.example"], "in the daemon, ads.wild.example. is blocked"),
    ]:
        lab.says(lab.command("client", "query", "--short", *arguments), wanted)
    first = lab.command("target", "trace", "listed.wild.example", "--log-level=error")
    lab.says(first.splitlines()[0], "listed.wild.example. is blocked")


def check_sockets(lab: Lab) -> None:
    stop(daemons["relay"])
    lab.says(lab.command("relay", "status", code=1), "odoh-relay is not running")
    long = "/".join(["a-folder-with-a-long-name"] * 12)
    lab.edit("relay.toml", "relay-state", long)
    restart(lab, "relay")
    lab.check("a long path", status(lab, "relay")["role"], "relay")
    if os.getuid() == 0:
        command = [str(lab.programs["relay"]), "-c", "relay.toml", "status"]
        lab.folder.chmod(0o755)
        done = subprocess.run(command, cwd=lab.folder, capture_output=True, text=True, user=65534)
        lab.says(done.stderr, "Run this with sudo")
    daemons["relay"].kill()
    daemons["relay"].wait(timeout=30)
    lab.says(lab.command("relay", "reload", code=1), "odoh-relay is not running")
    stop(daemons["client"])
    for command in (["flush"], ["cache", "a.example"], ["pause"], ["block", "a.example"]):
        lab.says(lab.command("client", *command, code=1), "odoh-client is not running")


with open_lab() as lab:
    plain = Zone("plain.example.", ["www A 192.0.2.1", "mail A 192.0.2.1"])
    broken = Zone("broken.example.", ["www A 192.0.2.9"], "ED25519", signing_options=EXPIRED)
    records = ["www A 192.0.2.1", "*.wild A 192.0.2.1", "alias CNAME www.plain"]
    example = Zone("example.", records, "ED25519", children=[plain, broken])
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.write("ads.txt", "ads.wild.example\n")
    daemons["target"] = lab.start_target('filter.block_rules = ["listed.wild.example"]')
    daemons["relay"] = lab.start_relay()
    daemons["client"] = lab.start_client(
        "relay",
        """cache.persist = true
        filter = { block = ["ads.txt"], allow_rules = ["listed-as-good.wild.example"] }
        local.records = ["nas.home.arpa A 192.168.1.5", "web.home.arpa CNAME www.example."]
        dnssec.trust_anchors = ["root.ds"]""",
    )
    for check in (
        check_status,
        check_reload,
        check_wrong_answer,
        check_broken_dnssec,
        check_insecure_zones,
        check_blocking,
        check_offline_commands,
        check_reload_before_a_restart,
        check_new_servers,
        check_sockets,
    ):
        check(lab)
