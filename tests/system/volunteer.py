"""Follows a volunteer who installs a relay or a target, checks it, and has it listed.

The service really runs, under a scratch root, and gets its certificate from pebble.
"""

import json
import os
import re

from lib.acme import DIRECTORY, FRONT, Authority, authority
from lib.lab import BINARIES, PROJECT, RELAY, Lab, open_lab
from lib.scratch_root import Machine
from lib.web import request
from lib.zones import Zone, serve

HOST = "relay.example"


def new_machine(lab: Lab, name: str, role: str) -> Machine:
    machine = Machine(lab, name, "systemctl", [], role)
    outbound = (
        f'{{ ca_files = ["{lab.folder}/ca.pem"], hosts = {{ "ca.example" = ["{FRONT[0]}"] }} }}'
    )
    environment = {
        "ODOH__OUTBOUND": outbound,
        "ODOH__ACME__DIRECTORY": DIRECTORY,
        # The lab's own servers have port 443 on other addresses.
        "ODOH__LISTEN__HTTPS": json.dumps([f"{RELAY[0]}:443", "127.0.0.1:443"]),
    }
    machine.set(environment=environment)
    return machine


def check_fresh_machine(lab: Lab, ca: Authority, role: str) -> None:
    machine = new_machine(lab, f"fresh-{role}", role)
    before = machine.snapshot()
    machine.check("no host", "expected --acme HOST" in machine.service(1, "install"))
    machine.service(0, "install", "--acme", HOST, "--dry-run")
    machine.service(1, "status")
    said = machine.service(1, "install", "--acme", "elsewhere.example", "--wait", "2")
    machine.check(
        "no certificate", ("no certificate yet" in said, machine.snapshot()), (True, before)
    )

    said = machine.service(0, "install", "--acme", HOST)
    machine.check("it has a certificate", bool(ca.serial()))
    [stamp] = re.findall(r"sdns://\S+", said)
    machine.check("status", stamp in machine.service(0, "status"))
    machine.check("its page", stamp in request(RELAY, "GET /").body.decode())
    config = str(machine.root / f"etc/odoh/{role}.toml")
    entry = lab.run(str(BINARIES / f"odoh-{role}"), "--config", config, "list-entry").splitlines()
    name = "## odohrelay-relay-example" if role == "relay" else "## odoh-relay-example"
    machine.check("its entry", (entry[0], entry[-1]), (name, stamp))

    machine.service(0, "install", "--acme", HOST)
    machine.check(
        "another host", "Set the host there" in machine.service(1, "install", "--acme=x.example")
    )
    machine.service(0, "uninstall")
    machine.check("all is as it was", machine.snapshot(), before)
    # The first host's certificate is still in the state folder.
    machine.service(1, "install", "--acme", "elsewhere.example", "--wait", "2")


def check_package(lab: Lab) -> None:
    machine = new_machine(lab, "packaged", "relay")
    machine.write(
        "lib/systemd/system/odoh-relay.service", (PROJECT / "deploy/odoh-relay.service").read_text()
    )
    (machine.root / "usr/bin/odoh-relay").symlink_to(BINARIES / "odoh-relay")
    config = machine.root / "etc/odoh/relay.toml"
    packaged = (PROJECT / "deploy/config/relay.toml").read_text()
    machine.write("etc/odoh/relay.toml", packaged)
    machine.check(
        "it is ready", "ready      yes\n" in machine.service(0, "install", "--acme", HOST)
    )
    machine.service(0, "uninstall")
    machine.check("the package's file is restored", config.read_text(), packaged)

    machine.service(0, "install", "--acme", HOST)
    edited = config.read_text() + 'contact = "me@relay.example"\n'
    config.write_text(edited)
    machine.service(0, "uninstall")
    machine.check("an edited file stays", config.read_text(), edited)


def check_credentials(lab: Lab) -> None:
    """The installer cannot read the key, which the service gets by a variable here."""
    machine = Machine(lab, "credentials", "systemctl", [], "relay")
    machine.set(environment={"ODOH__TLS__KEY": f"{lab.folder}/relay.key"})
    config = f"""listen = {{ https = ["{RELAY[0]}:443"], admin = ["127.0.0.1:9102"] }}
    tls = {{ cert = "{lab.folder}/relay.pem", key = "/run/credentials/odoh-relay.service/key" }}"""
    machine.write("etc/odoh/relay.toml", config)
    machine.check("it is ready", "ready      yes" in machine.service(0, "install"))
    machine.service(0, "status")
    machine.service(0, "uninstall")


with open_lab() as lab:
    records = [f"relay A {RELAY[0]}", "elsewhere A 127.0.0.9"]
    serve(lab, Zone(".", [], "ED25519", children=[Zone("example.", records, "ED25519")]))
    lab.make_certificates()
    lab.start_target()
    with authority(lab) as ca:
        # The installer takes this CA for Let's Encrypt, which the system trusts.
        os.environ["SSL_CERT_FILE"] = lab.write("pebble.pem", ca.root)
        check_fresh_machine(lab, ca, "relay")
        check_fresh_machine(lab, ca, "target")
        check_package(lab)
        check_credentials(lab)
