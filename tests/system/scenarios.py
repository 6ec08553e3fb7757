"""Plays the project's resolver scenarios, and Deckard's if present. See docs/scenarios.md."""

import argparse
import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from dns.exception import DNSException

from lib.lab import PROJECT
from lib.player.parse import ScenarioError
from lib.player.play import play_file
from lib.player.target import TargetError

OWN_FOLDER = Path(__file__).with_name("rpl")
DECKARD_LIST = OWN_FOLDER / "deckard.txt"
DECKARD_VARIABLE = "ODOH_SCENARIOS"
DECKARD_DEFAULT = PROJECT.parent / "shared/scenarios"
HOW_TO_GET_DECKARD = f"""\
  git clone https://github.com/CZ-NIC/deckard ../deckard
  git -C ../deckard checkout e51f539
  {DECKARD_VARIABLE}=../deckard .ci/run scenarios"""

# A scenario spends much of its time waiting for the target to start, or for a time-out.
PARALLEL_SCENARIOS = 4

# These scenarios must differ in exactly these steps and parts. All others must not differ at all.
EXPECTED_DIFFERENCES = {
    # The control: it expects wrong answers, to prove that the player notices each kind.
    "wrong_expectations.rpl": [
        (1, "reply"),
        (11, "rcode"),
        (12, "flags"),
        (13, "answer"),
        (14, "answer"),
        (15, "answer"),
        (16, "answer"),
        (21, "SOA"),
    ],
    # The target derives the CNAME from the signed DNAME, and ignores the forged one. See
    # docs/resolver.md.
    "val_dname_bogus.rpl": [
        (221102, "rcode"),
        (221102, "flags"),
        (900202, "rcode"),
        (900202, "flags"),
    ],
}


def deckard_files(folder: Path) -> list[Path]:
    """Finds each listed scenario in a Deckard checkout, or anywhere below another folder."""
    if (folder / "sets/resolver").is_dir():
        folder /= "sets/resolver"
    present = {path.name: path for path in folder.rglob("*.rpl")}
    names = [line for line in DECKARD_LIST.read_text().splitlines() if not line.startswith("#")]
    if missing := [name for name in names if name not in present]:
        sys.exit(
            f"{folder} lacks {len(missing)} of Deckard's {len(names)} scenarios, "
            f"such as {missing[0]}. To get them:\n{HOW_TO_GET_DECKARD}"
        )
    return [present[name] for name in names]


def problems_of(path: Path) -> list[str]:
    """Plays a scenario, and describes each way in which the outcome is not the expected one."""
    try:
        found = play_file(path)
    except (ScenarioError, TargetError, DNSException, OSError) as error:
        return [str(error)]
    expected = EXPECTED_DIFFERENCES.get(path.name, [])
    seen = [(each.step, each.part) for each in found]
    problems = [str(each) for each in found if (each.step, each.part) not in expected]
    for step, part in expected:
        if (step, part) not in seen:
            problems.append(f"step {step}, {part}: expected a difference, found none")
    return problems


def play_all(title: str, paths: list[Path]) -> bool:
    """Prints each failure and a summary. Returns whether all went as expected."""
    passed = on_purpose = failed = 0
    # Playing changes the network namespace, so it is left to other processes.
    with ProcessPoolExecutor(PARALLEL_SCENARIOS) as pool:
        for path, problems in zip(paths, pool.map(problems_of, paths), strict=True):
            if problems:
                failed += 1
                print(f"FAIL {path.name}", *problems, sep="\n  ", flush=True)
            elif path.name in EXPECTED_DIFFERENCES:
                on_purpose += 1
            else:
                passed += 1
    print(f"{title}: {passed} passed, {on_purpose} differed on purpose, {failed} failed")
    return passed + on_purpose > 0 and failed == 0


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "deckard",
        nargs="?",
        type=Path,
        default=os.environ.get(DECKARD_VARIABLE) or None,
        help=f"the folder with Deckard's scenarios; by default ${DECKARD_VARIABLE}, "
        "or else ../shared/scenarios",
    )
    parser.add_argument(
        "--trace", type=Path, metavar="FILE", help="play only this file, and print every query"
    )
    arguments = parser.parse_args()
    if os.geteuid() != 0:
        sys.exit("run this as root: each scenario gets a network namespace")
    if arguments.trace:
        logging.basicConfig(level=logging.INFO, format="%(message)s")
        return play_all(arguments.trace.name, [arguments.trace])

    own_pass = play_all("own scenarios", sorted(OWN_FOLDER.glob("*.rpl")))
    if not arguments.deckard and not DECKARD_DEFAULT.is_dir():
        print("skipped: Deckard's scenarios are not in this repository. To play them:")
        print(HOW_TO_GET_DECKARD)
        return own_pass
    deckard = deckard_files(arguments.deckard or DECKARD_DEFAULT)
    return play_all("Deckard's scenarios", deckard) and own_pass


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
