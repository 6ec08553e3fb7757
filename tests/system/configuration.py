"""docs/configuration.md has every key that each daemon takes, and no other. Links lead somewhere.

The keys come from the daemons' own errors. `cargo test` holds the defaults against the code.
"""

import re
import subprocess
from collections.abc import Iterator

from lib.lab import BINARIES, PROJECT, Lab, open_lab

# Their keys are the user's own.
MAPS = {"outbound.hosts", "targets.token_files"}


def fields(lab: Lab, role: str, path: str) -> list[str]:
    value = "{ unheard_of = 1 }"
    for part in reversed(path.split(".")[:-1]):
        value = f"{{ {part[:-2]} = [{value}] }}" if "[" in part else f"{{ {part} = {value} }}"
    command = [str(BINARIES / f"odoh-{role}"), "check", "-c", lab.write("probe", value[1:-1])]
    said = subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
    return re.findall(r"`(\w+)`", said.partition("unknown field `unheard_of`")[2])


def keys(lab: Lab, role: str, path: str = "") -> Iterator[str]:
    for key in (path + field for field in fields(lab, role, path)):
        tables = [f"{key}.", f"{key}[]."] * (key not in MAPS)
        below = [inner for table in tables for inner in keys(lab, role, table)]
        yield from below or [key]


def check_links(lab: Lab) -> None:
    for page in [*PROJECT.glob("*.md"), *PROJECT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / name if name else page
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            anchors = [
                re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-") for words in headings
            ]
            lab.check(f"{page.name}: {name}#{anchor}", path.exists() and anchor in anchors, True)


with open_lab() as lab:
    page = (PROJECT / "docs/configuration.md").read_text()
    rows = re.findall(r"^\| `(\S+)` \| ([CRT ]+) \| \S", page, re.MULTILINE)
    for role in ("client", "relay", "target"):
        documented = {key for key, roles in rows if role[0].upper() in roles}
        lab.check(f"the {role}'s keys", documented ^ set(keys(lab, role)), set())
    check_links(lab)
