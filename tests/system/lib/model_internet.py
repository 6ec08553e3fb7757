"""A seeded model of the DNS: a root, TLDs, hosting providers, CDNs and web sites.

The shares and distances are guesses, chosen so that every kind of zone is common enough to measure.
"""

from __future__ import annotations

import random
from dataclasses import dataclass

from lib.zones import Zone

SERVER_PREFIX = "10.53"
SERVER_NETWORK = f"{SERVER_PREFIX}.0.0/16"
# Each zone has a server in the resolver's region, one on its continent, and one overseas.
ROUND_TRIP_RANGES_MS = ((5, 20), (25, 70), (80, 200))
TLD_LABELS = ("north", "south", "west")
PROVIDER_COUNT = 8
CDN_COUNT = 4
# These are the shares of sites that use a hosting provider, and that use a CDN.
HOSTED_SHARE = 0.6
CDN_SHARE = 0.35
# This share applies to sites, providers and CDNs alike.
SIGNED_SHARE = 0.35
ALGORITHM = "ECDSAP256SHA256"
# Large TLDs use NSEC3 with opt-out, and RFC 9276 asks for no extra iterations.
TLD_SIGNING_OPTIONS = ["-n", "-p", "-t", "0"]


@dataclass(frozen=True)
class Question:
    """A name, with the address and the AD flag that a right answer has."""

    name: str
    address: str
    is_secure: bool


@dataclass(frozen=True)
class Site:
    """A zone with a home page, which may be an alias for a CDN, and some plain host names."""

    has_glue: bool
    home_page: Question
    hosts: list[Question]


@dataclass(frozen=True)
class Provider:
    """A DNS hosting provider, and the name servers to which its customers delegate."""

    tld: Zone
    customer_servers: dict[str, str]


class ModelInternet:
    """The zones under `root`, and the distance to each of their servers."""

    def __init__(self, seed: int, site_count: int, hosts_per_site: int) -> None:
        self.random = random.Random(seed)
        self.round_trips_ms: dict[str, int] = {}
        # This holds one server of each zone, for a network that simulates an outage.
        self.unreliable_servers: set[str] = set()
        self.root = Zone(".", [], "RSASHA256", 2048, servers=self._new_servers("ns", ""))
        self.tlds = [self._add_tld(label) for label in TLD_LABELS]
        # These questions teach a resolver every TLD, and nothing about the sites.
        self.tld_questions = [self._add_registry(tld) for tld in self.tlds]
        self.providers = [self._add_provider(number) for number in range(PROVIDER_COUNT)]
        self.cdns = [self._add_cdn(number) for number in range(CDN_COUNT)]
        self.sites = [self._add_site(number, hosts_per_site) for number in range(site_count)]

    def _new_servers(self, label: str, domain: str) -> dict[str, str]:
        """Returns the names and addresses of a new set of servers, in random order of distance."""
        subnet = len(self.round_trips_ms) // len(ROUND_TRIP_RANGES_MS)
        ranges = self.random.sample(ROUND_TRIP_RANGES_MS, len(ROUND_TRIP_RANGES_MS))
        servers = {}
        for number, (shortest, longest) in enumerate(ranges, start=1):
            address = f"{SERVER_PREFIX}.{subnet}.{number}"
            servers[f"{label}{number}.{domain}"] = address
            self.round_trips_ms[address] = self.random.randint(shortest, longest)
        self.unreliable_servers.add(self.random.choice(list(servers.values())))
        return servers

    def _add_zone(
        self, parent: Zone, label: str, is_signed: bool, servers: dict[str, str] | None = None
    ) -> Zone:
        """Delegates a zone to `servers`, or else to new servers of its own, which have glue."""
        name = parent.under(label)
        zone = Zone(name, algorithm=ALGORITHM if is_signed else None)
        zone.servers = servers or self._new_servers("ns", name)
        parent.children.append(zone)
        return zone

    def _add_host(self, zone: Zone, label: str) -> Question:
        address = f"192.0.2.{self.random.randint(1, 254)}"
        zone.records.append(f"{label} A {address}")
        return Question(zone.under(label), address, zone.algorithm is not None)

    def _add_alias(self, zone: Zone, label: str, target: Question) -> Question:
        zone.records.append(f"{label} CNAME {target.name}")
        is_secure = target.is_secure and zone.algorithm is not None
        return Question(zone.under(label), target.address, is_secure)

    def _chance(self, share: float) -> bool:
        return self.random.random() < share

    def _add_tld(self, label: str) -> Zone:
        tld = self._add_zone(self.root, label, is_signed=True)
        tld.signing_options = TLD_SIGNING_OPTIONS
        return tld

    def _add_registry(self, tld: Zone) -> Question:
        return self._add_host(self._add_zone(tld, "registry", is_signed=True), "www")

    def _add_provider(self, number: int) -> Provider:
        tld = self.tlds[number % len(self.tlds)]
        zone = self._add_zone(tld, f"provider{number}", self._chance(SIGNED_SHARE))
        if number % 2 == 0:
            return Provider(tld, zone.servers)
        # No glue anywhere gives these addresses, so a resolver has to ask the provider's zone.
        servers = self._new_servers("customer-ns", zone.name)
        zone.records += [f"{host} A {address}" for host, address in servers.items()]
        return Provider(tld, servers)

    def _add_cdn(self, number: int) -> tuple[Zone, Zone]:
        """Returns the zone of the customers' aliases, and its child zone of edge addresses."""
        is_signed = self._chance(SIGNED_SHARE)
        aliases = self._add_zone(self.random.choice(self.tlds), f"cdn{number}", is_signed)
        return aliases, self._add_zone(aliases, "edge", is_signed)

    def _add_site(self, number: int, host_count: int) -> Site:
        label = f"site{number}"
        tld = self.random.choice(self.tlds)
        servers = None
        if self._chance(HOSTED_SHARE):
            # A provider under the same TLD could have sibling glue in the referral.
            elsewhere = [provider for provider in self.providers if provider.tld is not tld]
            servers = self.random.choice(elsewhere).customer_servers
        zone = self._add_zone(tld, label, self._chance(SIGNED_SHARE), servers)
        if self._chance(CDN_SHARE):
            aliases, edges = self.random.choice(self.cdns)
            alias = self._add_alias(aliases, label, self._add_host(edges, label))
            home_page = self._add_alias(zone, "www", alias)
        else:
            home_page = self._add_host(zone, "www")
        # A wildcard would let a resolver synthesise signed answers without asking (RFC 8198).
        hosts = [self._add_host(zone, f"host{index}") for index in range(host_count)]
        return Site(has_glue=servers is None, home_page=home_page, hosts=hosts)
