"""Fails if Rust source files of one crate import each other in a circle.

It follows the `use` lines that name a file by its path. A module may use its own submodules, and
they may use it. `deprecated.rs` is left out, as modules re-export its aliases at their old paths.
"""

import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
Module = tuple[str, ...]


def modules_of(source: Path) -> dict[Module, str]:
    """Returns the text of each module in a crate's `src`, without its unit tests."""
    modules = {}
    for file in source.rglob("*.rs"):
        parts = file.relative_to(source).with_suffix("").parts
        if parts != ("deprecated",):
            module = tuple(part for part in parts if part not in ("mod", "lib", "main"))
            modules[module] = file.read_text().split("#[cfg(test)]\nmod tests")[0]
    return modules


def imported(path: str, importer: Module, modules: dict[Module, str]) -> Module:
    """Returns the module that holds the item at `path`."""
    module = importer
    for part in path.split("::"):
        module = {"crate": (), "super": module[:-1]}.get(part, (*module, part))
    while module not in modules:
        module = module[:-1]
    return module


def is_related(one: Module, other: Module) -> bool:
    return one[: len(other)] == other[: len(one)]


def imports_of(modules: dict[Module, str]) -> dict[str, set[str]]:
    graph = {}
    for module, text in modules.items():
        paths = re.findall(r"^(?:pub\S* )?use ((?:crate|super)(?:::\w+)+)", text, re.MULTILINE)
        others = {imported(path, module, modules) for path in paths}
        graph["::".join(module)] = {"::".join(one) for one in others if not is_related(one, module)}
    return graph


cycles = []
for source in [PROJECT / "src", *PROJECT.glob("odoh-*/src"), *PROJECT.glob("crates/*/src")]:
    try:
        TopologicalSorter(imports_of(modules_of(source))).prepare()
    except CycleError as error:
        cycles.append(f"{source.relative_to(PROJECT)}: {' <- '.join(error.args[1])}")
sys.exit("\n".join(cycles) or None)
