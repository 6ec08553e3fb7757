"""The packages on a Debian that really boots, with its systemd, NetworkManager and resolved.

Arguments: a root folder, which is only read, and a folder of packages. The system runs in a
container, on a network whose DHCP server offers a resolver that gives every name one address.
"""

import sys
from itertools import count
from pathlib import Path

from lib.container import System, booted, scratch_copy
from lib.hosts import Host, make_mounts_private, make_switch
from lib.lab import (
    INSTALLED_KEYS,
    OUTBOUND,
    eventually,
    has_landlock,
    open_lab,
)
from lib.zones import Zone, serve

ROUTER = "198.18.0.1"
# The search domain that the router's DHCP server offers.
OFFICE = "office.example"
# What every name resolves to through the client, and through the router.
TRUE_ADDRESS = "192.0.2.1"
ROUTERS_ADDRESS = "192.0.2.99"
ROLES = ("target", "relay", "client")
CLIENT_KEYS = """
filter.block = ["blocked.txt"]
routes = [{ names = ["lan"], upstreams = ["network"], validate = false }]"""
RESTART_RESOLVED = "systemctl reset-failed; systemctl restart systemd-resolved"
serial = count()


def address(system: System, zone: str = "example") -> str:
    """Looks up a new name as any program would. Returns its address, or an empty string."""
    return system.attempt(f"getent ahostsv4 n{next(serial)}.{zone}.").stdout.split(" ")[0]


def resolves_to(system: System, wanted: str, zone: str = "example") -> bool:
    return eventually(lambda: address(system, zone) == wanted)


def resolver_settings(system: System) -> str:
    paths = "/etc/resolv.conf* /etc/systemd /etc/NetworkManager /usr/local/bin"
    return system.run(f"find {paths} -printf '%p %y %m %l\\n' | sort; cat /etc/resolv.conf")


def install(system: System, root: Path, packages: Path) -> None:
    """Installs as docs/deployment.md says, with each key handed over as a credential."""
    lab = system.lab
    lab.run("cp", *map(str, packages.glob("*.deb")), f"{root}/root")
    system.run("dpkg --install /root/*.deb")
    public = "ca.pem relay.pem target.pem root.hints root.ds".split()
    lab.run("install", "--mode=644", *public, lab.write("blocked.txt", ""), f"{root}/etc/odoh")
    lab.run("install", "--mode=600", "relay.key", "target.key", f"{root}/etc/ssl/private")
    for role, keys in INSTALLED_KEYS.items():
        if role == "client":
            keys += CLIENT_KEYS
        else:
            unit = f"odoh-{role}.service"
            keys += f'\ntls = {{ cert = "{role}.pem", key = "/run/credentials/{unit}/key.pem" }}'
            credential = f"[Service]\nLoadCredential=key.pem:/etc/ssl/private/{role}.key\n"
            (root / f"etc/systemd/system/{unit}.d").mkdir()
            (root / f"etc/systemd/system/{unit}.d/key.conf").write_text(credential)
        with (root / f"etc/odoh/{role}.toml").open("a") as file:
            file.write(f"{keys}\n{OUTBOUND}")
    system.run("systemctl daemon-reload; systemctl enable --now odoh-target odoh-relay")


def check_sandbox(system: System, role: str) -> None:
    process = system.run(f"systemctl show --property=MainPID --value odoh-{role}")
    lines = system.run(f"cat /proc/{process}/status").splitlines()
    status = dict(line.split(":\t") for line in lines if ":\t" in line)
    is_dynamic = 61184 <= int(status["Uid"].split()[0]) <= 65519
    rights = is_dynamic, int(status["CapBnd"], 16), status["Seccomp"], status["NoNewPrivs"]
    system.lab.check(f"{role}'s rights", rights, (True, 1 << 10, "2", "1"))
    log = system.run(f"journalctl --unit=odoh-{role} --output=cat")
    system.lab.check(
        f"{role}'s log: {log}",
        ("ERROR" in log, "confined by Landlock" in log),
        (False, has_landlock()),
    )


def check_units(system: System) -> None:
    check = system.lab.check
    system.run("odoh-client service install")
    for role in ROLES:
        check_sandbox(system, role)
        system.lab.says(system.run(f"odoh-{role} status; odoh-{role} reload"), "Reloaded")
    system.run("echo ads.example > /etc/odoh/blocked.txt; systemctl reload odoh-client")
    check("a reload", resolves_to(system, "", "ads.example"), True)
    system.run("cp /etc/odoh/client.toml /root; echo nonsense >> /etc/odoh/client.toml")
    refused = system.attempt("systemctl reload odoh-client").returncode
    check("a bad reload is refused", (refused, address(system)), (1, TRUE_ADDRESS))
    system.run("cp /root/client.toml /etc/odoh")

    key = system.run("odoh-target keys")
    system.run("systemctl restart odoh-target odoh-relay")
    check("the key after a restart", system.run("odoh-target keys"), key)
    system.run("odoh-target keys retire")
    is_new = eventually(lambda: system.attempt("odoh-target keys").stdout.strip() not in ("", key))
    check("root retires the key", (is_new, resolves_to(system, TRUE_ADDRESS)), (True, True))
    system.run("systemctl kill --signal=KILL odoh-client")
    check("the client comes back after a crash", resolves_to(system, TRUE_ADDRESS), True)

    system.run("systemctl stop odoh-client; systemctl start odoh-client.socket")
    check("a query starts it", resolves_to(system, TRUE_ADDRESS), True)
    system.run("systemctl stop odoh-client.socket")


def check_routing_domains(system: System) -> None:
    """Under systemd-resolved, a link gets the names below its domains. DHCP supplies the first."""

    def outcome(settings: str, zone: str) -> tuple[str, bool, int]:
        system.run(f"nmcli connection modify lan {settings}; nmcli connection up lan")
        status = system.attempt("odoh-client service status")
        return address(system, zone), "the resolvers of cable" in status.stdout, status.returncode

    refusal = "ipv4.ignore-auto-dns {0} ipv6.ignore-auto-dns {0}"
    for settings, zone, wanted in [
        ("ipv4.dns-search com", "com", (ROUTERS_ADDRESS, True, 1)),
        ("ipv4.dns-search '~.'", "org", (ROUTERS_ADDRESS, True, 1)),
        (f"ipv4.dns-search '' {refusal.format('yes')}", OFFICE, (TRUE_ADDRESS, False, 0)),
        (refusal.format("no"), OFFICE, (ROUTERS_ADDRESS, True, 0)),
    ]:
        system.lab.check(settings, outcome(settings, zone), wanted)
    later = "/etc/systemd/resolved.conf.d/zz.conf"
    for setting in (f"DNS={ROUTER}", "Domains="):
        system.run(f"printf '[Resolve]\\n{setting}' > {later}; {RESTART_RESOLVED}")
        status = system.attempt("SYSTEMD_COLORS=1 odoh-client service status")
        found = status.stdout.count("systemd-resolved"), status.returncode
        system.lab.check(f"another file has {setting}", found, (1, 1))
    system.run(f"rm {later}; {RESTART_RESOLVED}")
    system.lab.check("LLMNR", system.run("resolvectl llmnr").splitlines()[0], "Global: no")
    said = system.run("odoh-client service install")
    system.lab.check("install names the routing domain", OFFICE in said.splitlines()[-1], True)


def check_resolver(system: System, kind: str, routers_log: Path) -> None:
    def check(what: str, got: object, wanted: object = True) -> None:
        system.lab.check(f"{kind}: {what}", got, wanted)

    check("at first it asks the router", resolves_to(system, ROUTERS_ADDRESS))
    before = resolver_settings(system)
    system.run("odoh-client service install; odoh-client service status")
    check("then the client", address(system, "secret.example"), TRUE_ADDRESS)
    check("a forwarding rule to the network's resolver", address(system, "lan"), ROUTERS_ADDRESS)
    system.run("odoh-client portal")
    check("the captive portal", address(system), ROUTERS_ADDRESS)
    system.run("odoh-client portal --close")
    if kind != "resolv.conf":
        system.run("nmcli connection up lan")
        check("after a new lease", address(system, "secret.example"), TRUE_ADDRESS)
    system.run("systemctl stop odoh-client")
    check("with the client stopped", address(system, "secret.example"), "")
    system.run("systemctl start odoh-client; odoh-client service install")
    heard = routers_log.read_text()
    check("what the router has heard", (".lan" in heard, "secret" in heard), (True, False))
    system.run("odoh-client service uninstall")
    check("afterwards the router again", resolves_to(system, ROUTERS_ADDRESS))
    check("all is as it was", resolver_settings(system), before)


with open_lab() as lab:
    image, packages = (Path(path).resolve() for path in sys.argv[1:])
    make_mounts_private(lab)
    lab.run(*"mount -t tmpfs scratch /run".split())
    make_switch(lab, ROUTER)
    router = (
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-ping --leasefile-ro"
        f" --dhcp-range=198.18.0.50,198.18.0.60 --dhcp-option=option:domain-search,{OFFICE}"
        f" --address=/#/{ROUTERS_ADDRESS} --log-queries"
    )
    lab.start((ROUTER, 53), *router.split())
    routers_log = lab.folder / "0.log"
    laptop = Host(lab, "laptop", "198.18.0.2")
    with laptop:
        lab.run(*"ip address flush dev cable".split())
        example = Zone("example.", [f"* A {TRUE_ADDRESS}"], "ED25519")
        serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    with scratch_copy(lab, image, "laptop") as root:
        with booted(lab, root, laptop) as system:
            system.run("nmcli connection add type ethernet ifname cable con-name lan")
            install(system, root, packages)
            check_resolver(system, "systemd-resolved", routers_log)
            check_units(system)
            check_routing_domains(system)
        with booted(lab, root, laptop) as system:
            lab.check("after a reboot", resolves_to(system, TRUE_ADDRESS, "secret.example"), True)
            system.run("odoh-client service uninstall")

            system.run("dpkg --purge systemd-resolved; rm -f /etc/resolv.conf")
            system.run("systemctl restart NetworkManager")
            check_resolver(system, "NetworkManager", routers_log)

            system.run("systemctl stop NetworkManager")
            check_resolver(system, "resolv.conf", routers_log)

            system.run("odoh-client service install; dpkg --purge odoh-client")
            lab.check("after a purge", address(system), ROUTERS_ADDRESS)
