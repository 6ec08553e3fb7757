"""Makes a newcomer's mistakes on a booted Debian. Each must get a true and helpful answer.

Arguments: a root folder, which is only read, and a folder of packages.
"""

import sys
from pathlib import Path

from lib.lab import eventually, open_lab
from lib.reader import Reader, home_network, new_machine
from lib.transcript import FileEdit

CONFIG = "/etc/odoh/client.toml"
INSTALL = "odoh-client service install --block hagezi"
SAFE = "no single party learns"


def expect(reader: Reader, line: str, code: int, *words: str) -> str:
    done = reader.type(line)
    reader.lab.check(f"$ {line}\n{done.stdout}", done.returncode, code)
    reader.lab.says(done.stdout, *words)
    return done.stdout


def check_installing(reader: Reader) -> None:
    reader.scene_port_taken()
    expect(reader, INSTALL, 1, "Run this with sudo")
    expect(reader, f"sudo {INSTALL}", 1, "cannot listen on 127.0.0.1:53")
    reader.scene_port_free()
    mistyped = "--listen 127.0.0.1:53 --listen 192.168.1.3:53"
    expect(reader, f"sudo {INSTALL} {mistyped}", 0, "this machine lacks 192.168.1.3")
    expect(reader, f"sudo {INSTALL} --listen 127.0.0.1:53", 1, "service uninstall")
    expect(reader, "sudo odoh-client service uninstall", 0)
    for _ in range(2):
        expect(reader, f"sudo {INSTALL}", 0, "The dashboard is at")
    reader.scene_lists_downloaded()


def check_forgetting_sudo(reader: Reader) -> None:
    for command in ("explain ads.example.org", "portal", "status"):
        expect(reader, f"odoh-client {command}", 1, "Run this with sudo")
    said = expect(reader, "odoh-client query www.example.org", 0, "192.0.2.1", "keys of your own")
    reader.lab.check(said, "Permission denied" in said, False)


def check_verdicts(reader: Reader) -> None:
    """`doctor` and `explain` must describe the running daemon, and not only its file."""

    def is_called_safe(*words: str) -> bool:
        return SAFE in expect(reader, "sudo odoh-client doctor", 0, *words)

    check = reader.lab.check
    reader.scene_tor()
    reader.follow(FileEdit(CONFIG, '[privacy]\nkey_proxy = "socks5://127.0.0.1:9050"\n', "end"))
    check("before a reload", is_called_safe("not applied the changes to privacy"), False)
    expect(reader, "sudo odoh-client reload", 0, "restart")
    check("before a restart", is_called_safe("Fix: restart it"), False)
    expect(reader, "sudo systemctl restart odoh-client", 0)
    check("after it", is_called_safe(), True)
    expect(reader, "sudo odoh-client portal; sudo odoh-client pause", 0)
    check("in captive portal mode", is_called_safe("portal --close"), False)
    expect(reader, "sudo odoh-client explain ads.example.org", 0, "is paused", "portal mode is on")
    expect(reader, "sudo odoh-client portal --close", 0)


def check_file_without_state_dir(reader: Reader) -> None:
    """The service then has its folder from systemd, and the commands must find the same one."""
    reader.write(CONFIG, "")
    expect(reader, "sudo systemctl restart odoh-client", 0)
    expect(reader, "sudo odoh-client block shop.example.org", 0)
    expect(reader, "sudo odoh-client explain shop.example.org", 0, "is blocked")
    expect(reader, "sudo odoh-client portal && sudo odoh-client portal --close", 0, "is off")


def check_status_in_an_outage(reader: Reader) -> None:
    expect(reader, "sudo odoh-client service status", 0)
    reader.scene_relays_blocked()
    expect(reader, "dig @127.0.0.1 +tries=1 +time=12 games.example.org", 0, "SERVFAIL")
    is_noticed = eventually(lambda: reader.type("sudo odoh-client service status").returncode)
    reader.lab.check("a cached answer does not hide the outage", is_noticed, True)


with open_lab() as lab, home_network(lab) as trusted:
    image, packages = (Path(path).resolve() for path in sys.argv[1:])
    with new_machine(lab, image, packages, trusted) as reader:
        check_installing(reader)
        check_forgetting_sudo(reader)
        check_verdicts(reader)
        check_file_without_state_dir(reader)
        check_status_in_an_outage(reader)
