"""Measures how long a question waits over delayed links, beside other recursive resolvers.

Run it by `.ci/bench waiting`. SEED chooses the zones, the distances and the losses.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean, geometric_mean

from lib.lab import Lab, open_lab
from lib.model_internet import ModelInternet
from lib.recursors import OURS, PEERS, Recursor
from lib.waiting_trials import Sample, Situation, Trial
from lib.wide_area import Network, Uplink, serve_model

SEED = int(os.environ.get("SEED", "1"))
# Several instances of each resolver share out the sites, which gives more samples in the same time.
INSTANCES = 6
# These sizes keep the slowest trial, which is one with dead servers, under two minutes.
SITES_PER_INSTANCE = 16
HOSTS_PER_SITE = 5
COLD_STARTS = 32
RECURSORS = (OURS, *PEERS)

CLEAN = Network("Clean")
LOSSY = Network("5% loss", loss=0.05)
DEAD_SERVERS = Network("One server in three dead", has_dead_servers=True)
KNOWN_ZONE = (Situation.KNOWN_ZONE_WITH_GLUE, Situation.KNOWN_ZONE_WITHOUT_GLUE)
Rows = dict[str, Sequence[Situation]]
SUMMARY_ROWS: Rows = {
    "new zone": [Situation.NEW_ZONE],
    "known zone": KNOWN_ZONE,
    "known zone, after a restart": [Situation.AFTER_RESTART],
}
TABLE: dict[Network, Rows] = {
    CLEAN: {
        "cold start": [Situation.COLD_START],
        "new zone": [Situation.NEW_ZONE],
        "known zone, glue": [Situation.KNOWN_ZONE_WITH_GLUE],
        "known zone, no glue": [Situation.KNOWN_ZONE_WITHOUT_GLUE],
        "known zone, after a restart": [Situation.AFTER_RESTART],
    },
    LOSSY: SUMMARY_ROWS,
    DEAD_SERVERS: SUMMARY_ROWS,
}


def run_trials(lab: Lab, model: ModelInternet) -> list[Trial]:
    """Runs all trials at once. They mostly wait, and so they also meet the same machine load."""
    trials: list[Trial] = []

    def new_trial(recursor: Recursor, network: Network) -> Trial:
        uplink = Uplink(lab, len(trials) + 1, model, network)
        trials.append(Trial(lab, recursor, uplink))
        return trials[-1]

    cold = [(new_trial(recursor, CLEAN), model.sites[:COLD_STARTS]) for recursor in RECURSORS]
    browsing = [
        (new_trial(recursor, network), model.sites[instance::INSTANCES])
        for instance in range(INSTANCES)
        for network in TABLE
        for recursor in RECURSORS
    ]
    with ThreadPoolExecutor(len(trials)) as pool:
        futures = [pool.submit(trial.start_cold, sites) for trial, sites in cold]
        futures += [pool.submit(trial.browse, sites) for trial, sites in browsing]
    for future in futures:
        future.result()
    return trials


def samples_of(trials: Sequence[Trial], recursor: Recursor) -> list[Sample]:
    return [sample for trial in trials if trial.recursor is recursor for sample in trial.samples]


def print_cells(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |")


def print_row(
    trials: Sequence[Trial], network: Network, title: str, situations: Sequence[Situation]
) -> float:
    """Prints one row, and returns the ratio of our mean wait to that of the best peer."""
    on_network = [trial for trial in trials if trial.uplink.network is network]
    waits = {}
    cells = []
    for recursor in RECURSORS:
        samples = [one for one in samples_of(on_network, recursor) if one.situation in situations]
        waits[recursor] = fmean(sample.milliseconds for sample in samples)
        packets = fmean(sample.packets for sample in samples)
        cells.append(f"{waits[recursor]:.0f} ({packets:.1f})")
    ratio = waits[OURS] / min(waits[peer] for peer in PEERS)
    print_cells(network.name, title, *cells, f"{ratio:.2f}")
    return ratio


def print_table(trials: Sequence[Trial]) -> None:
    headings = ["Network", "Situation", *(recursor.name for recursor in RECURSORS), "Ratio"]
    print(f"Mean ms, and in brackets the packets sent, for each question. The seed is {SEED}.\n")
    print_cells(*headings)
    print("|---" * len(headings) + "|")
    ratios = []
    for network, rows in TABLE.items():
        for title, situations in rows.items():
            ratios.append(print_row(trials, network, title, situations))
    print(f"\nThe geometric mean of our ratios to the best peer is {geometric_mean(ratios):.2f}.")


def check_answers(lab: Lab, trials: Sequence[Trial]) -> None:
    """Checks each of our answers. A peer's failures are only counted."""
    for peer in PEERS:
        samples = samples_of(trials, peer)
        failures = sum(sample.outcome != sample.wanted for sample in samples)
        print(f"{peer.name}: {failures} of {len(samples)} answers were wrong or missing.")
    for trial in trials:
        for sample in samples_of([trial], OURS):
            what = f"{sample.question.name} ({trial.uplink.network.name}, {sample.situation.name})"
            lab.check(what, sample.outcome, sample.wanted)


with open_lab() as lab:
    model = ModelInternet(SEED, INSTANCES * SITES_PER_INSTANCE, HOSTS_PER_SITE)
    lab.make_certificates()
    serve_model(lab, model)
    trials = run_trials(lab, model)
    print_table(trials)
    check_answers(lab, trials)
