"""Reads the help of every subcommand, as a user would."""

import re
import shlex
from collections.abc import Iterator

from lib.lab import ROLES, Lab, open_lab

# Subcommands that read no configuration, and so must not offer its options.
STANDALONE = ["completions", "import", "make-certs", "manual", "mobileconfig", "keys make-seed"]
SHARED_OPTIONS = {"--config", "--listen", "--relay", "--target", "--acme", "--log-level"}


def entries(page: str, heading: str) -> list[str]:
    """Returns the entries under a heading of a help page, each joined into one line."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)+)", page, re.MULTILINE)
    return re.sub(r"\n {7,}", "  ", section[1]).splitlines() if section else []


def pages(lab: Lab, program: str, command: list[str]) -> Iterator[tuple[list[str], str]]:
    page = lab.run(program, *command, "-h")
    yield command, page
    for entry in entries(page, "Commands"):
        if (name := entry.split()[0]) != "help":
            yield from pages(lab, program, [*command, name])


def check_page(lab: Lab, role: str, command: list[str], page: str) -> None:
    title = " ".join([f"odoh-{role}", *command])
    for entry in entries(page, "Arguments") + entries(page, "Options"):
        description = re.split(r" {2,}", entry.strip(), maxsplit=1)[1:]
        is_described = bool(description) and not description[0].startswith("[")
        lab.check(f"{title}: {entry} is described", is_described, True)
    heading, *examples = page.split("\n\n")[-1].splitlines()
    lab.check(f"{title} ends with an example", heading.startswith("Example"), True)
    for example in examples:
        lab.check(f"{title}: {example}", example.strip().startswith(title), True)
        # The program rejects a wrong word before it comes to `--help`.
        lab.run(str(lab.programs[role]), *shlex.split(example)[1:], "--help")
    options = set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", page, re.MULTILINE))
    if " ".join(command) in STANDALONE:
        lab.check(f"{title}'s options", options & SHARED_OPTIONS, set())
    if command in (["status"], ["reload"], ["flush"]):
        lab.check(f"{title}'s options", options & SHARED_OPTIONS, {"--config"})
    if command == ["service", "install"]:
        lab.check(f"{title}'s options", bool(options & {"--relay", "--acme"}), True)


with open_lab() as lab:
    for role in ROLES:
        for command, page in pages(lab, str(lab.programs[role]), []):
            check_page(lab, role, command, page)
