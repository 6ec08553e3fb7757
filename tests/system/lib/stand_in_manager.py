#!/usr/bin/env python3
"""Stands in for systemctl, resolvectl, launchctl or networksetup, by the name it is run as.

It really starts the service. Its state is in manager.json, in the folder above the scratch root.
"""

import json
import os
import plistlib
import re
import signal
import subprocess
import sys
from pathlib import Path

program = Path(sys.argv[0])
arguments = [word for word in sys.argv[1:] if word != "--quiet"]
root = program.parents[2]
path = root.parent / "manager.json"
state = json.loads(path.read_text())
line = " ".join([program.name, *arguments])


def stop() -> None:
    if state["pid"]:
        os.kill(state["pid"], signal.SIGKILL)
    state["pid"] = None


def start() -> None:
    stop()
    if program.name == "launchctl":
        plist = (root / "Library/LaunchDaemons/odoh-client.plist").read_bytes()
        command = plistlib.loads(plist)["ProgramArguments"]
    else:
        unit = next(root.glob(f"*/systemd/system/{state['unit']}")).read_text()
        command = re.findall(r"^ExecStart=(.*)", unit, re.MULTILINE)[0].split()
    command = [f"{root}{word}" if word.startswith("/") else word for word in command]
    environment = {**state["environment"], "ODOH__STATE_DIR": str(root.parent / "state")}
    quiet = subprocess.DEVNULL
    state["pid"] = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet).pid


def act() -> bool:
    match arguments:
        case ["is-active" | "print" as verb, unit] if verb == "print" or unit == state["unit"]:
            print("state = running" if state["pid"] else "")
            return bool(state["pid"])
        case ["is-active", unit]:
            return unit in state["active"]
        case ["is-enabled", _]:
            return bool(state["enabled"])
        case ["dns" | "domain" as listing]:
            print("Global:", "127.0.0.1" if listing == "dns" else "~.")
            return True
        case ["-listallnetworkservices"]:
            print("An asterisk (*) denotes that a network service is disabled.")
            print("\n".join(f"*{name}" if "USB" in name else name for name in state["networks"]))
            return True
        case ["-getdnsservers", name]:
            print(
                "\n".join(state["networks"][name]) or f"There aren't any DNS Servers set on {name}."
            )
            return True
        case ["enable" | "disable" as verb, _]:
            state["enabled"] = verb == "enable"
        case ["restart", unit] if unit == state["unit"]:
            start()
        case ["bootstrap" | "kickstart", *_]:
            start()
        case ["stop" | "bootout", _]:
            stop()
        case ["-setdnsservers", name, *servers]:
            state["networks"][name] = [] if servers == ["Empty"] else servers
        case ["daemon-reload"] | ["restart" | "reload", _]:
            pass
        case _:
            sys.exit(f"unknown command: {line}")
    state["done"].append(line)
    return True


if line == state["kills_caller"]:
    os.kill(os.getppid(), signal.SIGKILL)
    sys.exit(1)
if line == state["fails"]:
    sys.exit("as the test has asked")
succeeded = act()
path.write_text(json.dumps(state))
sys.exit(not succeeded)
