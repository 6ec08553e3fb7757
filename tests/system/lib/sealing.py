"""An ODoH client of the default suite, on pyhpke."""

import hmac
import subprocess

import dns.message
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pyhpke import AEADId, CipherSuite, KDFId, KEMId

from lib.lab import Address, Lab, verdict
from lib.loads import MEDIA_TYPE

SUITE = CipherSuite.new(KEMId.DHKEM_X25519_HKDF_SHA256, KDFId.HKDF_SHA256, AEADId.AES128_GCM)
QUERY_BYTES = 384


def vector(content: bytes) -> bytes:
    """Prefixes the content with its length, as a vector of TLS's presentation language."""
    return len(content).to_bytes(2, "big") + content


def hkdf(salt: bytes, secret: bytes, label: bytes, digest: str = "sha256") -> bytes:
    """Returns the first block of HKDF's output, which is all that ODoH needs."""
    return hmac.digest(hmac.digest(salt, secret, digest), label + b"\1", digest)


def curl(lab: Lab, at: Address, url: str, *options: str) -> bytes:
    connection = ["--connect-to", f"::{at[0]}:{at[1]}", "--noproxy", "*", "--cacert", "ca.pem"]
    return subprocess.check_output(
        ["curl", "--silent", "--fail", *connection, *options, url], cwd=lab.folder
    )


def post(lab: Lab, at: Address, url: str) -> bytes:
    headers = ["-H", f"content-type: {MEDIA_TYPE}", "-H", f"accept: {MEDIA_TYPE}"]
    return curl(lab, at, url, *headers, "--data-binary", "@query")


def fetch_key(lab: Lab, at: Address) -> bytes:
    """Returns the contents of the target's first key configuration."""
    return curl(lab, at, "https://target.example/.well-known/odohconfigs")[6:46]


def seal(contents: bytes, name: str) -> tuple[bytes, bytes, bytes]:
    """Returns the sealed query, its plaintext, and the secret that opens its reply."""
    header = b"\1" + vector(hkdf(b"", contents, b"odoh key id"))
    query = dns.message.make_query(name, "A", use_edns=0, flags=0x0120).to_wire()
    plain = vector(query) + vector(bytes(QUERY_BYTES - len(query)))
    key = SUITE.kem.deserialize_public_key(contents[8:])
    enc, context = SUITE.create_sender_context(key, b"odoh query")
    sealed = header + vector(enc + context.seal(plain, header))
    return sealed, plain, context.export(b"odoh response", 16)


def seal_and_ask(lab: Lab, at: Address, name: str) -> tuple[object, int]:
    """Leaves the sealed query in the file `query`. Returns the verdict, and the response's size."""
    query, plain, secret = seal(fetch_key(lab, at), name)
    (lab.folder / "query").write_bytes(query)
    sealed = post(lab, at, "https://target.example/dns-query")
    salt = plain + sealed[1:19]
    cipher = AESGCM(hkdf(salt, secret, b"odoh key")[:16])
    reply = cipher.decrypt(hkdf(salt, secret, b"odoh nonce")[:12], sealed[21:], sealed[:19])
    return verdict(dns.message.from_wire(reply[2:], ignore_trailing=True)), len(sealed)
