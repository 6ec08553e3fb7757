"""Tests `odoh-client service` under scratch roots, with a service that really runs and answers."""

from lib.lab import BINARIES, PROJECT, Lab, fetch, open_lab
from lib.scratch_root import Machine
from lib.zones import Zone, serve

STUB = "/run/systemd/resolve/stub-resolv.conf"
FLAGS = ["--relay=https://relay.example/proxy", "--target=https://target.example/dns-query"]
RESOLVED = "systemd-resolved.service"
NETWORK_MANAGER = "NetworkManager.service"


def round_trip(machine: Machine, changed: list[str], flags: list[str] = FLAGS) -> None:
    before = machine.snapshot()
    plan = machine.service(0, "install", "--dry-run", *flags)
    machine.check(
        "a dry run changes nothing", (machine.snapshot(), machine.get("done")), (before, [])
    )
    machine.service(1, "status")
    said = machine.service(0, "install", *flags)
    # Only a new configuration gets the dashboard.
    said, _, dashboard = said.partition("The dashboard is at ")
    machine.check("the dashboard", bool(dashboard), bool(flags))
    if dashboard:
        machine.check("it is served", "<html" in fetch(dashboard.strip()))
    steps = [line.removeprefix("would ") for line in plan.splitlines() if line.startswith("would")]
    machine.check("the dry run told the truth", said.splitlines(), steps)
    pointing = said.split("answers\n")[1].splitlines()
    machine.check("once it answers", pointing, changed)
    made = [path for path in machine.root.glob("etc/**/*") if not path.is_symlink()]
    unreadable = [
        path for path in made if "before" not in path.name and not path.stat().st_mode & 0o004
    ]
    machine.check("others can read what it made", unreadable, [])
    machine.service(0, "status")
    machine.service(0, "install")
    machine.service(0, "uninstall", "--dry-run")
    machine.service(0, "status")
    machine.service(0, "uninstall")
    machine.check("all is as it was", machine.snapshot(), before)
    machine.check("a second uninstall", machine.service(0, "uninstall"), "Nothing is installed.\n")


def check_platforms(lab: Lab) -> None:
    restart_resolved = [
        "write /etc/systemd/resolved.conf.d/odoh-client.conf",
        f"run systemctl restart {RESOLVED}",
    ]
    resolved = Machine(lab, "resolved", "systemctl resolvectl", [RESOLVED, NETWORK_MANAGER])
    resolved.write(STUB, "nameserver 127.0.0.53\n")
    (resolved.root / "etc/resolv.conf").symlink_to(STUB)
    round_trip(resolved, restart_resolved)

    managed = Machine(lab, "managed", "systemctl", [NETWORK_MANAGER])
    managed.write("run/NetworkManager/resolv.conf", "nameserver 192.0.2.53\n")
    (managed.root / "etc/resolv.conf").symlink_to("../run/NetworkManager/resolv.conf")
    reload = [
        "write /etc/NetworkManager/conf.d/odoh-client.conf",
        f"run systemctl reload {NETWORK_MANAGER}",
    ]
    round_trip(managed, [*reload, "write /etc/resolv.conf"])

    packaged = Machine(lab, "packaged", "systemctl resolvectl", [RESOLVED])
    packaged.write("etc/resolv.conf", "search lan\nnameserver 192.0.2.53\n")
    packaged.write(
        "lib/systemd/system/odoh-client.service",
        "ExecStart=/usr/bin/odoh-client -c /etc/odoh/client.toml",
    )
    (packaged.root / "usr/bin/odoh-client").symlink_to(BINARIES / "odoh-client")
    urls = [flag.split("=")[1] for flag in FLAGS]
    packaged.write(
        "etc/odoh/client.toml",
        f'relays = [{{url = "{urls[0]}"}}]\ntargets = [{{url = "{urls[1]}"}}]',
    )
    packaged.set(enabled=True)
    round_trip(packaged, [*restart_resolved, "write /etc/resolv.conf"], [])
    packaged.service(1, "install", "--block=hagezi")
    default = (PROJECT / "deploy/config/client.toml").read_text()
    for path in ("etc/odoh/client.toml", "usr/share/odoh-client/client.toml"):
        packaged.write(path, default)
    config = packaged.root / "etc/odoh/client.toml"
    packaged.service(0, "install", f"--block={lab.write('ads.txt', 'ads.example')}", *FLAGS)
    packaged.check("the package's unedited file takes options", "ads.txt" in config.read_text())
    packaged.service(0, "uninstall")
    packaged.check("and is restored", config.read_text(), default)

    mac = Machine(lab, "mac", "launchctl networksetup", [])
    round_trip(
        mac, [f"run networksetup -setdnsservers {name} 127.0.0.1" for name in ("Wi-Fi", "USB LAN")]
    )
    before = mac.snapshot()
    mac.service(0, "install", *FLAGS)
    mac.set(fails="networksetup -setdnsservers Wi-Fi Empty")
    mac.service(1, "uninstall")
    mac.check("the service stays while a network asks it", bool(mac.get("pid")))
    mac.set(fails="")
    mac.service(0, "uninstall")
    mac.check("a second try", mac.snapshot(), before)


def check_failures(lab: Lab) -> None:
    machine = Machine(lab, "failing", "systemctl resolvectl", [RESOLVED, NETWORK_MANAGER])
    machine.write("etc/resolv.conf", "nameserver 192.0.2.53\n")
    before = machine.snapshot()
    said = machine.service(1, "install", "--wait=1", "--relay=https://unknown.example/", FLAGS[1])
    machine.check("no answer", ("resolv.conf" in said, machine.snapshot()), (False, before))
    machine.service(1, "install", "--listen=127.0.0.1:5353", *FLAGS)
    machine.check("another port", machine.snapshot(), before)
    for step in ("daemon-reload", "restart odoh-client.service", f"reload {NETWORK_MANAGER}"):
        machine.set(fails=f"systemctl {step}")
        machine.service(1, "install", *FLAGS)
        if NETWORK_MANAGER in step:
            machine.check(
                "the service stays until the old resolver is restored", bool(machine.get("pid"))
            )
            machine.set(fails="")
            machine.service(0, "uninstall")
        machine.check(f"{step} fails", machine.snapshot(), before)
        machine.set(fails="", kills_caller=f"systemctl {step}")
        machine.service(-9, "install", *FLAGS)
        machine.set(kills_caller="")
        machine.service(0, "uninstall")
        machine.check(f"killed at {step}", machine.snapshot(), before)

    machine.service(0, "install", *FLAGS)
    machine.set(fails="resolvectl domain")
    machine.check(
        "unknown routing domains are admitted", "perhaps others" in machine.service(1, "status")
    )
    machine.set(fails="")
    (machine.root / "etc/resolv.conf").write_text("nameserver 192.0.2.99\n")
    machine.check("DHCP's change is noticed", "192.0.2.99" in machine.service(1, "status"))
    machine.service(0, "uninstall")
    machine.check("and uninstall still restores", machine.snapshot(), before)

    machine.service(0, "install", *FLAGS)
    config, resolv_conf = machine.root / "etc/odoh/client.toml", machine.root / "etc/resolv.conf"
    config.write_text(config.read_text() + "# mine\n")
    resolv_conf.with_suffix(".conf.before-odoh").unlink()
    machine.check("a lost original is named", "before-odoh" in machine.service(1, "uninstall"))
    machine.service(0, "status")
    resolv_conf.write_text("nameserver 192.0.2.53\n")
    machine.service(0, "uninstall")
    machine.check("an edited configuration stays", config.read_text().endswith("# mine\n"))


with open_lab() as lab:
    serve(lab, Zone(".", [], "ECDSAP256SHA256"))
    lab.make_certificates()
    lab.start_target()
    lab.start_relay()
    check_platforms(lab)
    check_failures(lab)
