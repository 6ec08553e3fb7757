"""Sends a steady stream of queries, while the target's keys change every two seconds."""

from lib.lab import CLIENT, Lab, ask, eventually, open_lab, stop, verdict
from lib.stream import Stream
from lib.zones import Zone, serve

ROTATIONS = 10

KEYS = 'keys.rotate_every = "2s"\nkeys.suites = ["x25519", "x-wing"]\n'
RELAY_LIMITS = 'key_copy = { min_age = "1s", refresh_every = "1s" }'
CLIENT_LIMITS = 'privacy.key_refetch_every = "1s"'


def stream(lab: Lab, suite: str, keys: str) -> None:
    target = lab.start_target(KEYS + keys)
    relay = lab.start_relay(RELAY_LIMITS)
    client = lab.start_client("relay", CLIENT_LIMITS, suite)

    def rotations() -> int:
        return lab.log(target).count(f"the {suite} key is") - 1

    with Stream() as queries:
        eventually(lambda: rotations() > ROTATIONS)
    lost = queries.lost()
    print(f"{suite} {keys}: {len(queries.sent)} queries over {rotations()} rotations, {lost} lost")
    lab.check(f"{suite} {keys}", (rotations() > ROTATIONS, lost), (True, 0))
    for process in (client, relay, target):
        stop(process)


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.write("seed", "thirty-two bytes or more of a secret")
    stream(lab, "x25519", "")
    stream(lab, "x-wing", 'keys.seed_file = "seed"')

    lab.start_target()
    lab.start_relay()
    lab.start_client("relay", "", "ml-kem-768")
    reply = ask(CLIENT, "a.wild.example")
    refusal = verdict(reply)[0], "no key of the suite" in reply.extended_errors()[0].to_text()
    lab.check("a suite that the target lacks has no fallback", refusal, ("SERVFAIL", True))
