"""Checks that docs/configuration.md lists exactly the daemons' keys, and that the docs' links work.

`cargo test` compares the documented defaults with the code.
"""

import re

from lib.config_keys import known_keys
from lib.lab import PROJECT, ROLES, Lab, open_lab


def check_links(lab: Lab) -> None:
    for page in [*PROJECT.glob("*.md"), *PROJECT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / name if name else page
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            anchors = [
                re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-") for words in headings
            ]
            lab.check(f"{page.name}: {name}#{anchor}", path.exists() and anchor in anchors, True)


def check_named_tests(lab: Lab) -> None:
    """Each test that the threat model gives as evidence must exist."""
    files = [path for path in PROJECT.glob("*/**/*.rs") if PROJECT / "target" not in path.parents]
    functions = {name for path in files for name in re.findall(r"fn (\w+)", path.read_text())}
    _, table = (PROJECT / "docs/threat-model.md").read_text().split("## The tests that hold")
    for name in re.findall(r"`(\S+)`", table):
        lab.check(f"threat-model.md: {name}", name in functions or (PROJECT / name).exists(), True)


with open_lab() as lab:
    page = (PROJECT / "docs/configuration.md").read_text()
    rows = re.findall(r"^\| `(\S+)` \| ([CRT ]+) \| \S", page, re.MULTILINE)
    for role in ROLES:
        documented = {key for key, roles in rows if role[0].upper() in roles}
        lab.check(f"the {role}'s keys", documented ^ set(known_keys(lab, role)), set())
    check_links(lab)
    check_named_tests(lab)
