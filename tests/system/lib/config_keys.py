"""Lists the configuration keys that a daemon takes, by reading its errors about unknown ones."""

import re
import subprocess
from collections.abc import Iterator

from lib.lab import Lab

# Tables whose keys the user chooses.
FREE_FORM_TABLES = {"outbound.hosts", "targets.token_files"}
# Keys whose items are strings, with a longer form as tables that docs/filtering.md describes.
LIST_SOURCES = {"filter.block", "filter.allow", "filter.groups[].block", "filter.groups[].allow"}


def _keys_in_table(lab: Lab, role: str, table: str) -> list[str]:
    """Puts an unknown key into the table. The error then lists the known ones."""
    value = "{ unheard_of = 1 }"
    for part in reversed(table.split(".")[:-1]):
        value = f"{{ {part[:-2]} = [{value}] }}" if "[" in part else f"{{ {part} = {value} }}"
    command = [str(lab.programs[role]), "check", "-c", lab.write("probe", value[1:-1])]
    error = subprocess.run(command, capture_output=True, text=True, timeout=60).stderr
    return re.findall(r"`(\w+)`", error.partition("unknown field `unheard_of`")[2])


def known_keys(lab: Lab, role: str, table: str = "") -> Iterator[str]:
    """Yields every key below `table`, in the form `cache.size` or `routes[].names`."""
    for name in _keys_in_table(lab, role, table):
        key = table + name
        inner_tables = [] if key in FREE_FORM_TABLES | LIST_SOURCES else [f"{key}.", f"{key}[]."]
        inner_keys = [inner for one in inner_tables for inner in known_keys(lab, role, one)]
        yield from inner_keys or [key]
