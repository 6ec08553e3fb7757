"""Checks that the daemons still accept and serve everything in released/interface.txt.

Each line of that snapshot is one fact about the released programs: ROLE KIND DETAIL. New flags,
keys, fields and metrics may be added freely. With `--record`, the script writes the snapshot anew
from the programs in ODOH_BIN.
"""

import base64
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

import dns.message

from lib.config_keys import FREE_FORM_TABLES, known_keys
from lib.lab import CLIENT, RELAY, ROLES, TARGET, Address, Lab, ask, eventually, open_lab, text
from lib.loads import MEDIA_TYPE
from lib.sealing import seal_and_ask
from lib.web import Response, request
from lib.zones import Zone, serve, spoil_signature

RELEASED = Path(__file__).parent / "released"
SNAPSHOT = RELEASED / "interface.txt"
HEADING = "# Written by `released_interface.py --record`. docs/testing.md says when to renew it."
ADMIN = {role: ("127.0.0.1", 9101 + index) for index, role in enumerate(ROLES)}
CLIENT_HTTPS = (CLIENT[0], 443)
REDIS = ("127.0.0.6", 6379)

# Valid values for each placeholder in the programs' help, unless the help lists them itself.
EXAMPLE_VALUES = {
    "ADDRESS": ["192.0.2.1"],
    "ADDRESS:PORT": ["127.0.0.1:53"],
    "FILE": ["file"],
    "FOLDER": ["folder"],
    "HOST": ["host.example"],
    "LEVEL": ["error", "warn", "info", "debug", "trace"],
    "MINUTES": ["5"],
    "NAME": ["www.example"],
    "SECONDS": ["30"],
    "TIME": ["5m"],
    "TYPE": ["AAAA"],
    "URL": ["https://host.example/dns-query"],
    "WAIT": ["30"],
    "ZONE": ["example"],
}
# The files that released/configs names, beside the lab's certificates and root zone files.
NAMED_FILES = {
    "hosts": "192.168.1.6 printer.home.arpa",
    "names": "ads.example",
    "records": "tv.home.arpa A 192.168.1.7",
    "resolv.conf": "nameserver 192.0.2.53",
    "seed": "thirty-two bytes or more of a secret",
    "tokens": "sesame",
}


def run(lab: Lab, role: str, *arguments: str, **variables: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [lab.programs[role], *arguments],
        cwd=lab.folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )


def error_of(done: subprocess.CompletedProcess[str]) -> str | None:
    return done.stderr if done.returncode else None


# Commands and configurations are recorded once and then replayed, so a hidden alias still counts.


def command_lines(lab: Lab, role: str, command: list[str]) -> Iterator[list[str]]:
    """Yields a command line for each subcommand, argument, flag and listed value in the help."""
    # Wrapped descriptions are joined, so that each entry is one line.
    page = re.sub(r"\n {7,}", " ", run(lab, role, *command, "-h").stdout)
    sections = dict(re.findall(r"^(\w+):\n((?: .*\n)+)", page, re.MULTILINE))

    def values(placeholder: str, line: str) -> list[str]:
        listed = re.search(r"\[possible values: (.*?)\]", line)
        return listed[1].split(", ") if listed else EXAMPLE_VALUES[placeholder]

    yield command
    arguments = command
    for line, placeholder in re.findall(r"^( +[<\[](\w+).*)", sections.get("Arguments", ""), re.M):
        yield from ([*arguments, value] for value in values(placeholder, line))
        arguments = [*arguments, values(placeholder, line)[0]]
    for line in sections["Options"].splitlines():
        if option := re.match(r" +(?:(-\w), )?(--[\w-]+)(?: <(\S+)>)?", line):
            short, long, placeholder = option.groups()
            endings = [[value] for value in values(placeholder, line)] if placeholder else [[]]
            yield from ([*command, flag, *end] for flag in (short, long) if flag for end in endings)
    for name in re.findall(r"^  (\S+)", sections.get("Commands", ""), re.MULTILINE):
        if name != "help":
            yield from command_lines(lab, role, [*command, name])


def settings(value: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yields each key of a parsed configuration with its value. Tables in a list are numbered."""
    if isinstance(value, dict) and ".".join(path) not in FREE_FORM_TABLES:
        for name, inner in value.items():
            yield from settings(inner, (*path, name))
    elif isinstance(value, list) and isinstance(value[0], dict):
        for index, inner in enumerate(value):
            yield from settings(inner, (*path, str(index)))
    else:
        yield path, value


def check_config(lab: Lab, role: str, **variables: str) -> subprocess.CompletedProcess[str]:
    return run(lab, role, "check", f"--config=every-{role}.toml", **variables)


def choices(lab: Lab, role: str) -> Iterator[str]:
    """Yields `VARIABLE=word` for each word that a key with a fixed set of words takes."""
    config = tomllib.loads((RELEASED / f"configs/{role}.toml").read_text())
    for path, value in settings(config):
        if isinstance(value, str):
            variable = "__".join(["ODOH", *path]).upper()
            error = check_config(lab, role, **{variable: "unheard_of"}).stderr
            listed = re.search(r"unknown (?:variant|suite).*?expected(?: one of)?(.*)", error)
            words = re.findall(r"[\w-]+", listed[1]) if listed else []
            yield from (f"{variable}={word}" for word in words if word != "or")


def sampled_keys(lab: Lab, role: str) -> Iterator[str]:
    """Checks that each sample configuration is accepted, and yields the keys that it sets."""
    for sample in RELEASED.glob(f"configs/{role}*.toml"):
        done = run(lab, role, "check", f"--config=every-{sample.name}")
        lab.check(f"{sample.name} is accepted", error_of(done), None)
        for path, _ in settings(tomllib.loads(sample.read_text())):
            yield re.sub(r"\.\d+", "[]", ".".join(path))


def replay(lab: Lab, role: str, kind: str, detail: str) -> None:
    if kind == "command":
        # The arguments before `--help` are parsed, but nothing is run.
        done = run(lab, role, *detail.split(), "--help")
    else:
        variable, word = detail.split("=")
        done = check_config(lab, role, **{variable: word})
    lab.check(f"{role} {kind} {detail}", error_of(done), None)


# What running daemons serve is observed afresh each time, and must include what was recorded.


def json_fields(value: object, path: str = "") -> Iterator[str]:
    """Yields the path and type of each field, such as `.relays[].name: string`."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from json_fields(inner, f"{path}.{name}")
    elif isinstance(value, list):
        for inner in value:
            yield from json_fields(inner, f"{path}[]")
    else:
        types = {str: "string", bool: "boolean", int: "number", float: "number"}
        yield f"{path}: {types.get(type(value), 'null')}"


def describe(role: str, what: str, response: Response) -> Iterator[str]:
    media_type = response.headers.get("content-type", "-").partition(";")[0]
    yield f"{role} http {what} -> {response.status} {media_type}"
    if media_type.endswith("json"):
        yield from (f"{role} json {what} {one}" for one in json_fields(json.loads(response.body)))


def call(
    role: str, at: Address, line: str, body: bytes | None = None, media_type: str = ""
) -> Iterator[str]:
    headers = {"content-type": media_type} if media_type else {}
    what = " ".join(filter(None, ["admin" if at == ADMIN[role] else "https", line, media_type]))
    if body and not media_type:
        what += f" {body.decode()}"
    return describe(role, what, request(at, line, body, headers))


def observe_doh(role: str, at: Address) -> Iterator[str]:
    query = dns.message.make_query("www.example", "A", id=0).to_wire()
    encoded = base64.urlsafe_b64encode(query).decode().rstrip("=")
    yield from call(role, at, "POST /dns-query", query, "application/dns-message")
    for path in [
        f"/dns-query?dns={encoded}",
        f"/dns-query?dns={encoded}&ct=application/dns-json",
        "/dns-query?name=www.example",
        "/resolve?name=www.example&ct=application/dns-message",
        "/resolve?name=absent.example&type=AAAA&do=1",
        "/resolve?name=bad.example",
        "/resolve?name=bad.example&cd=1",
    ]:
        yield from call(role, at, f"GET {path}")


def observe_odoh(lab: Lab) -> Iterator[str]:
    seal_and_ask(lab, TARGET, "www.example")
    sealed = (lab.folder / "query").read_bytes()
    yield from call("target", TARGET, "POST /dns-query", sealed, MEDIA_TYPE)
    to_target = "targethost=target.example&targetpath="
    for path in ("/.well-known/odohconfigs", "/odohconfigs"):
        yield from call("target", TARGET, f"GET {path}")
        yield from call("target", TARGET, f"HEAD {path}")
        yield from call("relay", RELAY, f"GET /proxy?{to_target}{path}")
    for path in ("/proxy", "/", "/relay", "/relay/", "/dns-query"):
        yield from call("relay", RELAY, f"POST {path}?{to_target}/dns-query", sealed, MEDIA_TYPE)
    further = "relayhost[1]=other.example&relaypath[1]=/proxy"
    # The further relay is on the deny list, so a 403 shows that its parameters were read.
    line = f"POST /proxy?{to_target}/dns-query&{further}"
    yield from call("relay", RELAY, line, sealed, MEDIA_TYPE)
    yield from call("relay", RELAY, "CONNECT target.example:443")


def observe_client_api(lab: Lab) -> Iterator[str]:
    """Leaves each feature switched on, so that no field of the status is null or empty."""

    def api(line: str, body: object = None) -> Iterator[str]:
        return call("client", ADMIN["client"], line, json.dumps(body).encode() if body else None)

    yield from api("GET /api/recent")
    yield from api("POST /api/recent", {"keep": True})
    ask(CLIENT, "www.example")
    yield from api("GET /api/recent")
    yield from api("POST /api/flush")
    for name in ("nas.home.arpa", "ads.example", "corp.example", "www.example"):
        yield from explain(name)
    yield from api("GET /api/explain?name=www.example&type=AAAA")
    yield from api("POST /api/allowed", {"name": "a.example"})
    yield from api("POST /api/allowed", {"name": "b.example"})
    yield from api("DELETE /api/allowed?name=b.example")
    yield from api("POST /api/pause", {"minutes": 5})
    yield from api("DELETE /api/portal")
    lab.run(str(lab.programs["client"]), "--config=client.toml", "portal")
    yield from explain("www.example")


def explain(name: str) -> Iterator[str]:
    explanation = json.loads(request(ADMIN["client"], f"GET /api/explain?name={name}").body)
    yield f"client json admin GET /api/explain?name={name} .outcome = {explanation.get('outcome')}"


def observe_query_command(lab: Lab) -> Iterator[str]:
    for arguments in [
        "www.example",
        "absent.example",
        "bad.example",
        # The relay refuses this target, so no path works.
        "www.example --target https://other.example/dns-query",
    ]:
        done = run(lab, "client", "--config=client.toml", "query", "--json", *arguments.split())
        what = f"query --json {arguments}"
        yield f"client exit {what} -> {done.returncode}"
        yield from (f"client json {what} {one}" for one in json_fields(json.loads(done.stdout)))


def observe_admin(role: str) -> Iterator[str]:
    for path in "/ /dashboard.css /dashboard.js /icon.svg /healthz /readyz /metrics".split():
        yield from call(role, ADMIN[role], f"GET {path}")
        yield from call(role, ADMIN[role], f"HEAD {path}")
    yield from call(role, ADMIN[role], "GET /api/status")
    yield from call(role, ADMIN[role], "GET /api/unheard-of")


def observe_metrics(role: str) -> Iterator[str]:
    """Yields each metric's type and label values, except for a histogram's bounds."""
    page = request(ADMIN[role], "GET /metrics").body.decode()
    for name, kind in re.findall(r"^# TYPE (\w+) (\w+)", page, re.MULTILINE):
        yield f"{role} metric {name} is a {kind}"
    for name, labels in re.findall(r"^(\w+)(\{.*\})? ", page, re.MULTILINE):
        yield f"{role} metric {name}"
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            yield f"{role} metric {name} {label}" + ("" if label == "le" else f"={value}")


def observe_daemons(lab: Lab) -> Iterator[str]:
    admin = {role: f'listen.admin = ["{text(at)}"]\n' for role, at in ADMIN.items()}
    lab.start(REDIS, "redis-server", "--bind", REDIS[0], "--save", "")
    shared_cache = f'keys.seed_file = "seed"\nshared_cache.url = "redis://{REDIS[0]}"'
    client_features = f"""listen.https = ["{text(CLIENT_HTTPS)}"]
    tls = {{ cert = "target.pem", key = "target.key" }}
    filter.block = ["names"]
    local.records = ["nas.home.arpa A 192.168.1.5"]
    network.resolver_files = ["resolv.conf"]
    routes = [{{ names = ["corp.example"], upstreams = ["network"] }}]"""
    daemons = {
        "target": lab.start_target(admin["target"] + shared_cache),
        "relay": lab.start_relay(admin["relay"] + 'targets.deny = ["other.example"]'),
        "client": lab.start_client("relay", admin["client"] + client_features),
    }
    for role in ROLES:
        lab.check(f"{role} gets ready", eventually(lambda: is_ready(role)), True)  # noqa: B023
    yield from observe_doh("target", TARGET)
    yield from observe_doh("client", CLIENT_HTTPS)
    yield from observe_odoh(lab)
    yield from observe_query_command(lab)
    yield from observe_client_api(lab)
    for role, at in {"client": CLIENT_HTTPS, "relay": RELAY, "target": TARGET}.items():
        # The metric of refusals is listed only once there has been one.
        request(at, "POST /dns-query", bytes(9_000))
        yield from observe_admin(role)
        yield from observe_metrics(role)
        first_line = json.loads(lab.log(daemons[role]).splitlines()[0])
        yield from (f"{role} json log {field}" for field in json_fields(first_line))


def is_ready(role: str) -> bool:
    try:
        return request(ADMIN[role], "GET /readyz").status == 200
    except ConnectionError:
        return False


def observe(lab: Lab) -> set[str]:
    keys = {f"{role} key {key}" for role in ROLES for key in sampled_keys(lab, role)}
    return keys | set(observe_daemons(lab))


def record(lab: Lab) -> None:
    facts = observe(lab)
    for role in ROLES:
        unset = [key for key in known_keys(lab, role) if f"{role} key {key}" not in facts]
        lab.check(f"keys that released/configs/{role}.toml must also set", unset, [])
        facts |= {f"{role} choice {choice}" for choice in choices(lab, role)}
        facts |= {
            " ".join([role, "command", *line]) for line in command_lines(lab, role, []) if line
        }
    if not lab.failed:
        SNAPSHOT.write_text("\n".join([HEADING, *sorted(facts), ""]))


def compare(lab: Lab) -> None:
    to_observe = []
    for fact in SNAPSHOT.read_text().splitlines()[1:]:
        role, kind, detail = fact.split(" ", 2)
        if kind in ("command", "choice"):
            replay(lab, role, kind, detail)
        else:
            to_observe.append(fact)
    observed = observe(lab)
    for fact in to_observe:
        lab.check(fact, "present" if fact in observed else "missing", "present")


with open_lab() as lab:
    damage = spoil_signature("bad.example.", "A")
    example = Zone("example.", ["www A 192.0.2.1", "bad A 192.0.2.2"], "ED25519", damage=damage)
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    for name, content in NAMED_FILES.items():
        lab.write(name, f"{content}\n")
    for sample in RELEASED.glob("configs/*.toml"):
        shutil.copy(sample, lab.folder / f"every-{sample.name}")
    (record if "--record" in sys.argv else compare)(lab)
