"""Installs the Windows client named by the argument as a service under Wine, and uninstalls it.

The service manager and the registry are Wine's. Stand-ins record the calls of `icacls`, `sc` and
`ipconfig`. Wine takes the resolvers in use from resolv.conf, so this script has a private one.
"""

import shutil
import socket
import sys
from pathlib import Path

from lib.hostile_networks import Resolver
from lib.hosts import make_mounts_private
from lib.lab import INSTALLED_KEYS, OUTBOUND, Lab, ask, eventually, open_lab, verdict
from lib.wine import Wine, boot_wine
from lib.zones import Zone, serve

PROGRAM = str(Path(sys.argv[1]).resolve())
INSTALLED = r"C:\Program Files\odoh\odoh-client.exe"
SERVICES = r"HKLM\SYSTEM\CurrentControlSet\Services"
SERVICE = rf"{SERVICES}\odoh-client"
ADAPTER = 'Büro&"2"'
UNPLUGGED = "{00000063-0000-0000-0000-000000000000}"
ROUTER = "192.0.2.53"
IPV4 = ("127.0.0.1", 53)
IPV6 = ("::1", 53)
# Nothing listens on this port.
DEAD_SERVERS = ["--relay", "https://127.0.0.8:1/proxy", "--target", "https://127.0.0.9:1/dns-query"]
OBLIVIOUS = ["www.example. a 192.0.2.1"]
# The values of NameServer, for IPv4 and IPv6 of the adapter and of the unplugged one.
BEFORE = ["", None, "192.0.2.7,192.0.2.8", "2001:db8::7 2001:db8::8"]
AFTER = ["127.0.0.1", "::1", "127.0.0.1", "::1"]
REFRESH = ["sc|control|Dnscache|paramchange", "ipconfig|/flushdns"]
RESTRICT = (
    r"icacls|C:\Program Files\odoh\odoh-client-state|/inheritance:r|/grant:r"
    r"|*S-1-5-18:(OI)(CI)F|*S-1-5-32-544:(OI)(CI)F|NT SERVICE\odoh-client:(OI)(CI)M"
)


class Machine:
    """A Windows machine with a connected adapter that uses DHCP, and an unplugged static one."""

    def __init__(self, lab: Lab, wine: Wine) -> None:
        self.lab = lab
        self.wine = wine
        self.folder = wine.drive / "Program Files/odoh"
        # Wine makes an adapter's GUID from its index.
        guid = f"{{{socket.if_nametoindex(ADAPTER):08x}-0000-0000-0000-4e6574446576}}"
        self.keys = [
            rf"{SERVICES}\{stack}\Parameters\Interfaces\{adapter}"
            for adapter in (guid, UNPLUGGED)
            for stack in ("Tcpip", "Tcpip6")
        ]
        for key, resolvers in zip(self.keys, BEFORE, strict=True):
            wine.set_value(key, "Domain", "")
            if resolvers is not None:
                wine.set_value(key, "NameServer", resolvers)
        wine.set_value(self.keys[0], "DhcpNameServer", ROUTER)

    def client(self, *arguments: str, code: int = 0, program: str = PROGRAM) -> str:
        got, output = self.wine.run(program, *arguments)
        self.lab.check(f"{arguments}: {output}", got, code)
        return output

    def settings(self) -> list[str | None]:
        return [self.wine.value(key, "NameServer") for key in self.keys]

    def files(self) -> list[str]:
        """Returns the installed files, apart from the state, which an uninstall keeps."""
        names = (path.name for path in self.folder.glob("*"))
        return sorted(name for name in names if name != "odoh-client-state")

    def log(self) -> str:
        return (self.folder / "odoh-client-state/odoh-client.log").read_text()

    def check_untouched(self, when: str, *files: str) -> None:
        self.lab.check(f"the adapters {when}", self.settings(), BEFORE)
        self.lab.check(f"the service {when}", self.wine.value(SERVICE, "ImagePath"), None)
        self.lab.check(f"the files {when}", self.files(), sorted(files))
        self.lab.check(f"the port {when}", is_listening(), False)


def is_listening() -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(IPV4) == 0


def answer(server: tuple[str, int] = IPV4) -> list[str]:
    return verdict(ask(server, "www.example"))[2]


def check_other_service(lab: Lab, machine: Machine) -> None:
    lab.run("wine", "sc", "create", "odoh-client", "binpath=", "other.exe")
    lab.says(machine.client("service", "install", *DEAD_SERVERS, code=1), "is in the way")
    lab.check("someone else's service", machine.wine.value(SERVICE, "ImagePath"), "other.exe")
    lab.run("wine", "sc", "delete", "odoh-client")


def check_refusals(lab: Lab, machine: Machine) -> None:
    said = machine.client("service", "install", "--dry-run", "--block", "hagezi")
    lab.says(said, "would register the service", 'block = ["hagezi"]')
    lab.says(said, r'would set the IPv6 resolvers of "Büro&\"2\"" to ::1')
    said = machine.client("service", "install", "--listen", "127.0.0.1:53", code=1)
    lab.says(said, "listen on [::1]:53 too")
    lab.says(machine.client("service", "install", "--listen", "[::1]:5335", code=1), "port 53")
    lab.says(machine.client("service", "install", "--root", "wine", code=1), "--root")
    lab.says(machine.client("service", "status", code=1), "installed    no", "those of")
    machine.check_untouched("after a dry run and refusals")
    lab.check("their commands", machine.wine.take_commands(), [])


def check_rollbacks(lab: Lab, machine: Machine) -> None:
    said = machine.client("service", "install", "--wait", "1", *DEAD_SERVERS, code=1)
    lab.says(said, "start the service", "every change is undone", "odoh-client.log")
    lab.check("no refresh without an answer", machine.wine.take_commands(), [RESTRICT])
    machine.check_untouched("after a service that does not answer")

    failure = machine.wine.drive / "fail-icacls"
    failure.touch()
    said = machine.client("service", "install", *DEAD_SERVERS, code=1)
    lab.check("a start with open state", "start the service" in said, False)
    machine.check_untouched("after icacls has failed")
    failure.unlink()

    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(IPV4)
        said = machine.client("service", "install", "--wait", "1", *DEAD_SERVERS, code=1)
    lab.says(said, "every change is undone")
    lab.says(machine.log(), "error: cannot listen on 127.0.0.1:53")
    # Unlike Windows, Wine misses the end of a process that is still starting. So the rollback
    # times out, and has to be finished after a reboot.
    machine.wine.stop()
    machine.wine.start()
    machine.client("service", "uninstall")
    machine.check_untouched("after a service that cannot start")
    machine.wine.take_commands()


def check_install(lab: Lab, machine: Machine) -> None:
    wine = machine.wine
    said = machine.client("service", "install")
    lab.check("the answer comes first", said.index("wait until") < said.index("set the"), True)
    lab.check("the adapters", machine.settings(), AFTER)
    lab.check("the commands", wine.take_commands(), [RESTRICT, *REFRESH])
    lab.check("answers", [answer(IPV4), answer(IPV6)], [OBLIVIOUS, OBLIVIOUS])
    lab.check("the account", wine.value(SERVICE, "ObjectName"), r"NT SERVICE\odoh-client")
    lab.says(wine.value(SERVICE, "ImagePath") or "", f'"{INSTALLED}" --windows-service')
    lab.says(machine.log(), "listening for DNS on [::1]:53")
    lab.says(machine.client("status"), "relay.example: up")

    lab.says(machine.client("service", "status", code=1), "running      yes", "those of")
    lab.write("resolv.conf", f"nameserver {IPV4[0]}\n")
    lab.says(machine.client("service", "status"), "installed    yes", "127.0.0.1:53 alone")
    lab.says(machine.client("doctor"), "asks the client")
    wine.set_value(machine.keys[0], "ProfileNameServer", ROUTER)
    lab.says(machine.client("service", "status", code=1), "Wi-Fi network")
    wine.set_value(machine.keys[0], "ProfileNameServer", "")


def check_portal(lab: Lab, machine: Machine) -> None:
    lab.says(machine.client("portal"), f"in the clear to {ROUTER}.")
    lab.check("the router's answer", answer(), ["www.example. a 192.0.2.80"])
    machine.client("portal", "--close")
    lab.check("after the portal", answer(), OBLIVIOUS)


def check_restarts(lab: Lab, machine: Machine) -> None:
    lab.run("wine", "net", "stop", "odoh-client")
    lab.check("a stop", eventually(lambda: not is_listening()), True)
    lab.says(machine.log().splitlines()[-1], "stopping")
    lab.says(machine.client("service", "status", code=1), "running      no")
    machine.wine.stop()
    machine.wine.start()
    lab.check("a start at boot", eventually(is_listening), True)
    lab.says(machine.client("service", "install"), "stop the service", "copy this program")
    machine.client("service", "install", program=INSTALLED)
    lab.check("after an update", answer(), OBLIVIOUS)

    failure = machine.wine.drive / "fail-icacls"
    failure.touch()
    machine.client("service", "install", code=1)
    failure.unlink()
    lab.check("a start after a failed update", eventually(is_listening), True)
    lab.check("the adapters after it", machine.settings(), AFTER)


def check_uninstall(lab: Lab, machine: Machine) -> None:
    machine.client("service", "uninstall", "--dry-run")
    lab.check("after a dry run", machine.settings(), AFTER)
    machine.wine.take_commands()
    said = machine.client("service", "uninstall")
    lab.check("the adapters come first", said.rindex("restore") < said.index("remove"), True)
    lab.check("the commands", machine.wine.take_commands(), REFRESH)
    machine.check_untouched("after several installs and an uninstall", "ca.pem", "client.toml")

    machine.client("service", "install", "--no-system-dns")
    lab.check("without the system's DNS", (answer(), machine.settings()), (OBLIVIOUS, BEFORE))
    (machine.wine.drive / "fail-sc").touch()
    lab.says(machine.client("service", "install"), "warning: `sc control")
    lab.run("wine", "reg", "delete", machine.keys.pop(), "/f")
    lab.says(machine.client("service", "uninstall", program=INSTALLED), "which is running")
    lab.check("after an adapter has gone", machine.settings(), BEFORE[:-1])
    lab.check("the files", machine.files(), ["ca.pem", "client.toml", "odoh-client.exe"])


with open_lab() as lab:
    make_mounts_private(lab)
    private = lab.write("resolv.conf", f"nameserver {ROUTER}\n")
    lab.run("mount", "--bind", private, "/etc/resolv.conf")
    lab.run("ip", "link", "add", ADAPTER, "up", "type", "bridge")
    lab.run("ip", "address", "add", f"{ROUTER}/24", "dev", ADAPTER)
    serve(lab, Zone(".", [], "ED25519", children=[Zone("example.", ["* A 192.0.2.1"], "ED25519")]))
    lab.make_certificates()
    lab.start_target()
    lab.start_relay()
    Resolver(ROUTER, {"www.example": "192.0.2.80"})
    with boot_wine(lab) as wine:
        machine = Machine(lab, wine)
        check_other_service(lab, machine)
        for name in ("icacls", "sc", "ipconfig"):
            wine.replace_with_stand_in(name)
        check_refusals(lab, machine)
        check_rollbacks(lab, machine)
        shutil.copy(lab.folder / "ca.pem", machine.folder)
        (machine.folder / "client.toml").write_text(INSTALLED_KEYS["client"] + OUTBOUND)
        check_install(lab, machine)
        check_portal(lab, machine)
        check_restarts(lab, machine)
        check_uninstall(lab, machine)
        if lab.failed:
            print(machine.log())
    lab.run("umount", "/etc/resolv.conf")
