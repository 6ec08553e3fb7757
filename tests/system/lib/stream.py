"""A steady stream of queries, in the background."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import dns.exception

from lib.lab import CLIENT, Address, ask, verdict

INTERVAL = 0.02
# Ends a stream after ten minutes, if nothing else does.
MAX_QUERIES = 30_000
numbers = itertools.count()


def is_answered(label: str, server: Address = CLIENT) -> bool:
    """Asks for one name. The zone must have `*.wild.example A 192.0.2.1`, signed."""
    name = f"{label}.wild.example."
    try:
        return verdict(ask(server, name)) == ("NOERROR", True, [f"{name} a 192.0.2.1"])
    except (OSError, dns.exception.DNSException):
        return False


class Stream:
    """Sends queries during a `with` block. Each name is new, unless `label` repeats them."""

    def __init__(
        self, label: Callable[[int], str] = "n{}".format, server: Address = CLIENT
    ) -> None:
        self.server = server
        self.label = label
        self.stopping = threading.Event()
        self.sent: list[Future[bool]] = []
        self.thread = threading.Thread(target=self.run)

    def run(self) -> None:
        with ThreadPoolExecutor(256) as pool:
            while len(self.sent) < MAX_QUERIES and not self.stopping.wait(INTERVAL):
                self.sent.append(pool.submit(is_answered, self.label(next(numbers)), self.server))

    def __enter__(self) -> Stream:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        self.thread.join()

    def lost(self) -> int:
        return sum(not query.result() for query in self.sent)
