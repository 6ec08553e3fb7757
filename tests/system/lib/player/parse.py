"""Parses a scenario file. An unknown word is an error, so that no check is skipped unnoticed."""

from collections.abc import Iterator
from ipaddress import ip_address
from pathlib import Path

from dns.exception import DNSException

from lib.player import compare, name_servers
from lib.player.entry import parse_entry, words_of
from lib.player.header import parse_header
from lib.player.model import CheckAnswer, Entry, Query, Range, Scenario, Step, TimePasses


class ScenarioError(Exception):
    """The file is malformed, or uses a part of the format that this player lacks."""


class Lines:
    """The lines of a file that are neither blank nor comments, and the position among them."""

    def __init__(self, text: str) -> None:
        self.numbered = enumerate(text.splitlines(), start=1)
        self.number = 0

    def until(self, keyword: str | None) -> Iterator[str]:
        """Yields the lines before the next `keyword`, or with None all that are left."""
        for number, line in self.numbered:
            self.number = number
            line = line.strip()
            if not line or line.startswith((";", "#")):
                continue
            if words_of(line)[0] == keyword:
                return
            yield line
        if keyword:
            raise ValueError(f"expected {keyword}")


def parse_file(path: Path) -> Scenario:
    lines = Lines(path.read_text(encoding="utf-8"))
    try:
        return _scenario(lines)
    except (ValueError, IndexError, DNSException) as error:
        raise ScenarioError(f"line {lines.number}: {error}") from error


def _scenario(lines: Lines) -> Scenario:
    scenario = Scenario(parse_header(lines.until("CONFIG_END")), ranges=[], steps=[])
    # Some public files lack SCENARIO_END.
    for line in lines.until(None):
        match words_of(line):
            case ["RANGE_BEGIN", first, last, *addresses]:
                scenario.ranges.append(_range(lines, int(first), int(last), addresses))
            case ["STEP", _, "CHECK_OUT_QUERY"]:
                # This names the resolver's next query. Resolvers differ in their order of queries.
                _step_entry(lines)
            case ["STEP", number, *action]:
                scenario.steps.append(_step(lines, int(number), action))
            case ["SCENARIO_BEGIN" | "SCENARIO_END", *_]:
                pass
            case _:
                raise ValueError(f"expected RANGE_BEGIN or STEP, found {line}")
    if not any(isinstance(step, CheckAnswer) for step in scenario.steps):
        raise ValueError("expected at least one CHECK_ANSWER step")
    return scenario


def _range(lines: Lines, first_step: int, last_step: int, addresses: list[str]) -> Range:
    entries = []
    for line in lines.until("RANGE_END"):
        match words_of(line):
            case ["ADDRESS", address]:
                addresses.append(address)
            case ["ENTRY_BEGIN"]:
                entry = parse_entry(lines.until("ENTRY_END"))
                _require_supported(entry.match, name_servers.MATCH_WORDS)
                _require_supported(entry.adjust, name_servers.ADJUST_WORDS)
                entries.append(entry)
            case _:
                raise ValueError(f"expected ADDRESS or ENTRY_BEGIN, found {line}")
    # An IPv6 address has many spellings.
    addresses = [str(ip_address(address)) for address in addresses]
    return Range(first_step, last_step, addresses, entries)


def _step(lines: Lines, number: int, action: list[str]) -> Step:
    match action:
        case ["QUERY"]:
            return Query(number, _step_entry(lines).message)
        case ["CHECK_ANSWER"]:
            expected = _step_entry(lines)
            _require_supported(expected.match, compare.MATCH_WORDS)
            return CheckAnswer(number, expected)
        case ["TIME_PASSES", "ELAPSE", seconds]:
            return TimePasses(number, int(seconds))
    raise ValueError(f"unsupported step {' '.join(action)}")


def _step_entry(lines: Lines) -> Entry:
    for line in lines.until("ENTRY_BEGIN"):
        raise ValueError(f"expected ENTRY_BEGIN, found {line}")
    return parse_entry(lines.until("ENTRY_END"))


def _require_supported(words: set[str], supported: set[str]) -> None:
    if unsupported := words - supported:
        raise ValueError(f"unsupported in this entry: {' '.join(sorted(unsupported))}")
