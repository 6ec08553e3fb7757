"""Leads one resolver through a series of situations, and times each of its answers."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import dns.exception

from lib.lab import Lab, ask, verdict
from lib.model_internet import Question, Site
from lib.recursors import Recursor, new_folder
from lib.wide_area import Uplink

# After each start, a resolver has this long to fetch the root's servers and keys.
PRIMING_SECONDS = 2.0
# Packets that follow an answer within this pause still count towards its question.
PAUSE_SECONDS = 0.15

# An outcome has the response code, the AD flag and the addresses.
Outcome = tuple[str, bool, list[str]]


class Situation(Enum):
    WARM_UP = auto()
    COLD_START = auto()
    NEW_ZONE = auto()
    KNOWN_ZONE_WITH_GLUE = auto()
    KNOWN_ZONE_WITHOUT_GLUE = auto()
    AFTER_RESTART = auto()


@dataclass(frozen=True)
class Sample:
    situation: Situation
    question: Question
    outcome: Outcome
    milliseconds: float
    packets: int

    @property
    def wanted(self) -> Outcome:
        return "NOERROR", self.question.is_secure, [self.question.address]


class Trial:
    """One resolver on a machine of its own, which is asked one question at a time."""

    def __init__(self, lab: Lab, recursor: Recursor, uplink: Uplink) -> None:
        self.lab = lab
        self.recursor = recursor
        self.uplink = uplink
        self.samples: list[Sample] = []

    def start_cold(self, sites: Sequence[Site]) -> None:
        """Asks for each site's home page from a new process that has no saved state."""
        for site in sites:
            with self._primed(new_folder(self.lab)):
                self._measure(Situation.COLD_START, site.home_page)

    def browse(self, sites: Sequence[Site]) -> None:
        """Visits the sites, asks for more names in each, and for its last name after a restart."""
        folder = new_folder(self.lab)
        with self._primed(folder):
            for question in self.uplink.model.tld_questions:
                self._measure(Situation.WARM_UP, question)
            for site in sites:
                self._measure(Situation.NEW_ZONE, site.home_page)
            for site in sites:
                self._revisit(site)
        with self._primed(folder):
            for site in sites:
                self._measure(Situation.AFTER_RESTART, site.hosts[-1])

    def _revisit(self, site: Site) -> None:
        situation = (
            Situation.KNOWN_ZONE_WITH_GLUE if site.has_glue else Situation.KNOWN_ZONE_WITHOUT_GLUE
        )
        for question in site.hosts[:-1]:
            self._measure(situation, question)

    @contextmanager
    def _primed(self, folder: Path) -> Iterator[None]:
        with self.uplink.host, self.recursor.running(folder):
            time.sleep(PRIMING_SECONDS)
            yield

    def _measure(self, situation: Situation, question: Question) -> None:
        self.uplink.seed_losses(question.name)
        packets_before = self.uplink.packets_sent
        began = time.monotonic()
        outcome = self._resolve(question.name)
        milliseconds = 1000 * (time.monotonic() - began)
        time.sleep(PAUSE_SECONDS)
        packets = self.uplink.packets_sent - packets_before
        self.samples.append(Sample(situation, question, outcome, milliseconds, packets))

    def _resolve(self, name: str) -> Outcome:
        try:
            rcode, is_secure, records = verdict(ask(self.recursor.address, name))
        except dns.exception.Timeout:
            return "no answer", False, []
        fields = (record.split() for record in records)
        return rcode, is_secure, [data for _, rdtype, data, *_ in fields if rdtype == "a"]
