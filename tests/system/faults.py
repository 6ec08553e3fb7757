"""A full or read-only disk, no descriptors, a wrong clock, and state that is damaged or too new.

The daemon must name each fault, and go on serving if it can.
"""

import os
import socket
import subprocess
from contextlib import ExitStack
from pathlib import Path

import dns.message

from lib.hosts import make_mounts_private
from lib.lab import (
    BINARIES,
    CLIENT,
    LISTENERS,
    RELAY,
    TARGET,
    TARGET_DNS,
    Address,
    Lab,
    ask,
    eventually,
    open_lab,
    stop,
)
from lib.stream import is_answered
from lib.zones import Zone, serve

Process = subprocess.Popen[bytes]
DESCRIPTORS = 48
STATE_FILES = {
    "target": ["keys.json", "trust-anchors.json", "insecure.json"],
    "client": [
        "addresses.json",
        "key-tunnels.json",
        "lists.json",
        "allowed.json",
        "rules.json",
        "trust-anchors.json",
    ],
}


def command(role: str) -> list[str]:
    return [str(BINARIES / f"odoh-{role}"), "-c", f"{role}.toml"]


def restart(lab: Lab, daemons: dict[str, Process], role: str, *wrapper: str) -> Process:
    stop(daemons[role])
    daemons[role] = lab.start(LISTENERS[role], *wrapper, *command(role))
    return daemons[role]


def serves(label: str) -> bool:
    """Waits for an answer. Each try has a new name, so that the cache cannot decide the outcome."""
    return eventually(lambda: is_answered(f"{label}-{os.urandom(4).hex()}"))


def reason(at: Address, name: str) -> str:
    """Returns the response code and the extended DNS error."""
    reply: dns.message.Message = ask(at, name)
    return f"{reply.rcode().name} {[option.to_text() for option in reply.options]}"


def check_disks(lab: Lab, daemons: dict[str, Process]) -> None:
    for fault, options in {"No space left": "size=4k", "Read-only file system": "ro"}.items():
        folders = [lab.folder / f"{role}-state" for role in STATE_FILES]
        for folder in folders:
            lab.run("mount", "-t", "tmpfs", "-o", options, "scratch", str(folder))
            if options != "ro":
                (folder / "filler").write_bytes(bytes(4096))
        started = [restart(lab, daemons, role) for role in STATE_FILES]
        lab.check(f"{fault}: service", serves("disk"), True)
        lab.check(f"{fault}: messages", [lab.wait_for(one, fault) for one in started], [True, True])
        lab.check(f"{fault}: exit codes", [stop(one) for one in started], [0, 0])
        for folder in folders:
            lab.check(
                f"{fault}: what is left",
                {path.name for path in folder.iterdir()} - {"filler"},
                set(),
            )
            lab.run("umount", str(folder))


def check_state_files(lab: Lab, daemons: dict[str, Process]) -> None:
    for role, names in STATE_FILES.items():
        stop(daemons[role])
        for path in (lab.folder / f"{role}-state" / name for name in names):
            newer = '{"version": 999, "unheard_of": true}'
            path.write_text(newer)
            done = subprocess.run(
                command(role), cwd=lab.folder, capture_output=True, text=True, timeout=30
            )
            got = (
                done.returncode,
                f"{path.name} has format version 999" in done.stderr,
                path.read_text(),
            )
            lab.check(f"the {role}'s {path.name}, too new", got, (1, True, newer))
            path.unlink()
        for name in names:
            (lab.folder / f"{role}-state" / name).write_text('{"version": 1, "cut')
        log = lab.log(restart(lab, daemons, role))
        for name in names:
            is_kept = (lab.folder / f"{role}-state/{name}.damaged-1").exists()
            lab.check(
                f"the {role}'s {name}, damaged",
                (f"{name} is damaged" in log, is_kept),
                (True, True),
            )
    lab.check("service after the damage", serves("state"), True)


def frees_descriptors(daemon: Process) -> bool:
    return eventually(lambda: len(os.listdir(f"/proc/{daemon.pid}/fd")) < DESCRIPTORS / 2)


def check_descriptors(lab: Lab, daemons: dict[str, Process]) -> None:
    for role, listener in [("target", TARGET), ("relay", RELAY), ("client", CLIENT)]:
        daemon = restart(lab, daemons, role, "prlimit", f"--nofile={DESCRIPTORS}")
        lab.check(
            f"the {role}'s low limit",
            (serves("low"), f"only {DESCRIPTORS} file" in lab.log(daemon)),
            (True, True),
        )
        with ExitStack() as stack:
            for _ in range(2 * DESCRIPTORS):
                stack.enter_context(socket.create_connection(listener))
            lab.check(f"the {role}'s message", lab.wait_for(daemon, "Too many open files"), True)
            if role == "target":
                said = {reason(TARGET_DNS, f"n{number}.plain.example") for number in range(20)}
                lab.check(
                    f"the target's reason: {said}",
                    all("file descriptor" in one for one in said),
                    True,
                )
            else:
                lab.check(
                    f"the {role}'s open connections go on", is_answered(f"starved-{role}"), True
                )
        # No name server is blamed, and no failure is cached.
        lab.check(
            f"the {role} recovers",
            frees_descriptors(daemon),
            True,
        )
        lab.check("a failed name works at once", reason(CLIENT, "n0.plain.example"), "NOERROR []")
        restart(lab, daemons, role)


def check_clocks(lab: Lab, daemons: dict[str, Process]) -> None:
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    for role, shift, words in [
        ("target", "+400d", "has expired"),
        ("target", "-400d", "not valid yet"),
        ("client", "-400d", "clock"),
    ]:
        wrong = [
            "env",
            f"LD_PRELOAD={library}",
            f"FAKETIME={shift}",
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
        ]
        restart(lab, daemons, role, *wrong)
        said = reason(LISTENERS[role], f"at{shift[1:]}{shift[0] == '+'}.wild.example")
        lab.check(
            f"the {role} at {shift}: {said}", ("SERVFAIL" in said, words in said), (True, True)
        )
        lab.check("local names go on", ask(LISTENERS[role], "localhost").rcode().name, "NOERROR")
        restart(lab, daemons, role)
        lab.check("once the clock is right", serves("clock"), True)


with open_lab() as lab:
    make_mounts_private(lab)
    plain = Zone("plain.example.", ["* A 192.0.2.1"])
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519", children=[plain])
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    daemons = {
        "target": lab.start_target(),
        "relay": lab.start_relay('key_copy = { min_age = "1s", refresh_every = "1s" }'),
        "client": lab.start_client("auto", 'privacy.key_refetch_every = "1s"'),
    }
    lab.check("all is well at first", serves("first"), True)
    for check in (check_disks, check_state_files, check_descriptors, check_clocks):
        check(lab, daemons)
