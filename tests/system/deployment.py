"""Tests the units, socket activation, Landlock, default configuration paths and the manifests."""

import os
import plistlib
import re
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import yaml

from lib.lab import BINARIES, CLIENT, PROJECT, Lab, ask, has_landlock, open_lab, stop, text, verdict

ROLES = ("client", "relay", "target")
CLIENT_PROGRAM = str(BINARIES / "odoh-client")
OFFLINE_CONFIG = f'state_dir = "state"\noutbound.bootstrap = []\nlisten.dns = ["{text(CLIENT)}"]\n'


def run(*command: str, **variables: str) -> tuple[int, str]:
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, timeout=60
    )
    return done.returncode, done.stdout + done.stderr


def check_units(lab: Lab) -> None:
    for role in ROLES:
        text = (PROJECT / f"deploy/odoh-{role}.service").read_text()
        unit = lab.write(f"odoh-{role}.service", text.replace("/usr/bin/", f"{BINARIES}/"))
        sockets = lab.write(
            f"odoh-{role}.socket", (PROJECT / f"deploy/odoh-{role}.socket").read_text()
        )
        lab.check(
            f"{role}'s units", run("systemd-analyze", "verify", "--man=no", unit, sockets), (0, "")
        )
        rating = lab.run("systemd-analyze", "security", "--offline=true", unit).splitlines()[-1]
        lab.check(rating, float(re.findall(r": (\d+\.\d)", rating)[0]) < 2.0, True)


def check_activation(lab: Lab) -> None:
    """Binds the sockets first, as systemd does, so they hold a query until the daemon is up."""
    with (
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp,
        socket.create_server(CLIENT) as tcp,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices,
    ):
        udp.bind(CLIENT)
        notices.bind(str(lab.folder / "notify"))
        notices.settimeout(60)
        handed = [udp.fileno(), tcp.fileno()]
        script = f'LISTEN_PID=$$ LISTEN_FDS=2 exec "$@" 20<&{handed[0]} 21<&{handed[1]} 3<&20 4<&21'
        command = [
            "bash",
            "-c",
            script,
            "-",
            CLIENT_PROGRAM,
            "-c",
            lab.write("client.toml", OFFLINE_CONFIG),
        ]
        variables = {"NOTIFY_SOCKET": str(lab.folder / "notify")}
        client = subprocess.Popen(
            command, pass_fds=handed, env=variables, stderr=subprocess.DEVNULL
        )
        lab.processes.append(client)
        lab.check("a query that came first", verdict(ask(CLIENT, "localhost"))[0], "NOERROR")
        said = [notices.recv(99)]
        for sent, count in [(signal.SIGHUP, 2), (signal.SIGTERM, 1)]:
            client.send_signal(sent)
            said += [notices.recv(99) for _ in range(count)]
        stages = [notice.split(b"=")[0].decode() for notice in said]
        lab.check("what systemd is told", stages, ["READY", "RELOADING", "READY", "STOPPING"])
        client.wait(timeout=30)

    config = 'state_dir = "state"\ntls = { cert = "relay.pem", key = "relay.key" }\n'
    activate = ["systemd-socket-activate", "--listen=443", str(BINARIES / "odoh-relay"), "-c"]
    relay = lab.start(("127.0.0.1", 443), *activate, lab.write("relay.toml", config))
    curl = (
        "curl --silent --insecure --noproxy * --write-out %{http_code} https://127.0.0.1/x".split()
    )
    lab.check("ListenStream=443 serves the default addresses", lab.run(*curl), "404")
    stop(relay)
    relay = lab.start(
        ("127.0.0.1", 443),
        *activate,
        lab.write("relay.toml", config + 'listen.https = ["127.0.0.1:444"]'),
    )
    lab.check(
        "a socket for no listener",
        (relay.wait(timeout=30), "handed over" in lab.log(relay)),
        (1, True),
    )


def check_landlock(lab: Lab) -> None:
    if not has_landlock():
        print("skipped: this kernel has no Landlock")
        return
    with tempfile.TemporaryDirectory() as elsewhere:
        outside = Path(elsewhere, "list")
        outside.write_text("ads.example")
        for flags, path, wanted in [
            ([], lab.write("list", "ads.example"), "reloaded\n"),
            ([], str(outside), "it takes a restart to read from it"),
            (["--unconfined"], str(outside), "reloaded\n"),
        ]:
            client = lab.start(
                CLIENT, CLIENT_PROGRAM, *flags, "-c", lab.write("client.toml", OFFLINE_CONFIG)
            )
            lab.write("client.toml", f'{OFFLINE_CONFIG}filter.block = ["{path}"]')
            client.send_signal(signal.SIGHUP)
            lab.wait_for(client, "reloaded")
            lab.check(f"{flags} {path}: {lab.log(client)}", wanted in lab.log(client), True)
            threads = [
                path.read_text() for path in Path(f"/proc/{client.pid}/task").glob("*/status")
            ]
            lab.check(
                "every thread", {"NoNewPrivs:\t1" in status for status in threads}, {not flags}
            )
            stop(client)


def check_default_paths(lab: Lab) -> None:
    (lab.folder / ".config/odoh").mkdir(parents=True)
    own = lab.write(".config/odoh/client.toml", OFFLINE_CONFIG + 'listen.admin = ["0.0.0.0:9090"]')
    home = {"HOME": str(lab.folder), "XDG_CONFIG_HOME": ""}
    lab.check("the user's folder", run(CLIENT_PROGRAM, "check", **home), (0, f"{own}: ok\n"))
    code, said = run(CLIENT_PROGRAM, "check", **home, ODOH__CACHE__SIZE="32")
    lab.check(said, (code, "the variable ODOH__CACHE__SIZE: cache.size: " in said), (1, True))
    lab.check("health, with no daemon", run(CLIENT_PROGRAM, "health", **home)[0], 1)
    client = lab.start(("127.0.0.1", 9090), CLIENT_PROGRAM, "-c", own)
    codes = [run(CLIENT_PROGRAM, "health", *flags, **home)[0] for flags in ([], ["--ready"])]
    lab.check("health, with no path", codes, [0, 1])
    stop(client)


def check_profiles(lab: Lab) -> None:
    https = "https://dns.example:8443/dns-query?a&b"
    for arguments, wanted in [
        ([https], {"DNSProtocol": "HTTPS", "ServerURL": https}),
        (
            ["tls://dns.example", "--address=::1"],
            {"DNSProtocol": "TLS", "ServerName": "dns.example", "ServerAddresses": ["::1"]},
        ),
    ]:
        profile = plistlib.loads(lab.run(CLIENT_PROGRAM, "mobileconfig", *arguments).encode())
        lab.check(f"a profile for {arguments}", profile["PayloadContent"][0]["DNSSettings"], wanted)


def check_manifests(lab: Lab) -> None:
    """Validates each manifest, and checks its ConfigMap with the lab's files as its Secrets."""
    lab.write("seed", "thirty-two bytes or more of a secret")
    for role in ROLES[1:]:
        manifest = PROJECT / f"deploy/kubernetes/{role}.yaml"
        code, said = run("kubernetes-validate", "--strict", str(manifest))
        lab.check(said, (code, said.count("passed")), (0, 4))
        config, deployment, *_ = yaml.safe_load_all(manifest.read_text())
        toml = (
            config["data"][f"{role}.toml"].replace("/odoh/seed/", "").replace("/odoh/tls/tls", role)
        )
        [container] = deployment["spec"]["template"]["spec"]["containers"]
        variables = {variable["name"]: variable["value"] for variable in container["env"]}
        path = lab.write("manifest.toml", toml.replace(".crt", ".pem"))
        checked = run(str(BINARIES / f"odoh-{role}"), "-c", path, "check", **variables)
        lab.check(f"{role}'s ConfigMap", checked, (0, f"{path}: ok\n"))


with open_lab() as lab:
    lab.make_certificates()
    check_units(lab)
    check_activation(lab)
    check_landlock(lab)
    check_default_paths(lab)
    check_profiles(lab)
    check_manifests(lab)
