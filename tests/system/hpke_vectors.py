"""Checks test-vectors/vectors.json with HPKE implementations that share no code with ours.

pyhpke rebuilds each classical message byte for byte. It lacks the post-quantum KEMs, so for those
the `cryptography` package derives the same public key, and opens the query.
"""

import hashlib
import hmac
import json
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from pyhpke import AEADId, CipherSuite, KDFId, KEMId

from lib import sealing
from lib.lab import Lab, open_lab
from lib.sealing import vector

HASHES = {1: "sha256", 2: "sha384", 3: "sha512"}
KEY_LENGTHS = {1: 16, 2: 32, 3: 32}
ML_KEM_768 = 0x0041
X_WING = 0x647A
ML_KEM_CIPHERTEXT = 1088
INFO = b"odoh query"
Json = dict[str, Any]


def u16(number: int) -> bytes:
    return number.to_bytes(2, "big")


def hkdf(suite: Json, salt: bytes, secret: bytes, label: bytes) -> bytes:
    return sealing.hkdf(salt, secret, label, HASHES[suite["kdf_id"]])


def ids(suite: Json) -> bytes:
    return u16(suite["kem_id"]) + u16(suite["kdf_id"]) + u16(suite["aead_id"])


def plaintext(exchange: Json, part: str) -> bytes:
    return vector(bytes.fromhex(exchange[part])) + vector(bytes(exchange[f"{part}_padding"]))


def check_key(lab: Lab, suite: Json, public: bytes) -> bytes:
    """Checks the key list and the key ID, and returns the header of a query to that key."""
    contents = ids(suite) + vector(public)
    key_id = hkdf(suite, b"", contents, b"odoh key id")
    ours = vector(u16(1) + vector(contents)).hex(), key_id.hex()
    lab.check(f"{suite['suite']}: key", (suite["config_list"], suite["key_id"]), ours)
    return b"\1" + vector(key_id)


def check_reply(lab: Lab, suite: Json, exchange: Json, secret: bytes) -> None:
    nonce = vector(bytes.fromhex(exchange["reply_nonce"]))
    salt = plaintext(exchange, "query") + nonce
    key = hkdf(suite, salt, secret, b"odoh key")[: len(secret)]
    cipher = ChaCha20Poly1305(key) if suite["aead_id"] == 3 else AESGCM(key)
    iv = hkdf(suite, salt, secret, b"odoh nonce")[:12]
    sealed = b"\2" + nonce + vector(cipher.encrypt(iv, plaintext(exchange, "reply"), b"\2" + nonce))
    lab.check(f"{suite['suite']}: reply", exchange["sealed_reply"], sealed.hex())


def check_classical(lab: Lab, suite: Json) -> None:
    hpke = CipherSuite.new(KEMId(suite["kem_id"]), KDFId(suite["kdf_id"]), AEADId(suite["aead_id"]))
    public = hpke.kem.derive_key_pair(bytes.fromhex(suite["key_seed"])).public_key
    header = check_key(lab, suite, public.to_public_bytes())
    for exchange in suite["exchanges"]:
        ephemeral = hpke.kem.derive_key_pair(bytes.fromhex(exchange["ephemeral_seed"]))
        enc, context = hpke.create_sender_context(public, INFO, eks=ephemeral)
        sealed = header + vector(enc + context.seal(plaintext(exchange, "query"), header))
        lab.check(f"{suite['suite']}: query", exchange["sealed_query"], sealed.hex())
        secret = context.export(b"odoh response", KEY_LENGTHS[suite["aead_id"]])
        check_reply(lab, suite, exchange, secret)


def key_schedule(suite: Json, shared: bytes) -> tuple[bytes, bytes, bytes]:
    """RFC 9180 section 5.1: the key, the nonce, and the secret exported for the reply."""
    prefix, digest = b"HPKE-v1HPKE" + ids(suite), HASHES[suite["kdf_id"]]

    def extract(salt: bytes, label: bytes, content: bytes) -> bytes:
        return hmac.digest(salt, prefix + label + content, digest)

    def expand(key: bytes, label: bytes, info: bytes, length: int) -> bytes:
        return hmac.digest(key, u16(length) + prefix + label + info + b"\1", digest)[:length]

    context = b"\0" + extract(b"", b"psk_id_hash", b"") + extract(b"", b"info_hash", INFO)
    secret, length = extract(shared, b"secret", b""), KEY_LENGTHS[suite["aead_id"]]
    exporter = expand(secret, b"exp", context, len(secret))
    key, nonce = expand(secret, b"key", context, length), expand(secret, b"base_nonce", context, 12)
    return key, nonce, expand(exporter, b"sec", b"odoh response", length)


def check_post_quantum(lab: Lab, suite: Json) -> None:
    is_hybrid = suite["kem_id"] == X_WING
    length = 32 if is_hybrid else 64
    label = b"HPKE-v1KEM" + u16(suite["kem_id"]) + vector(b"DeriveKeyPair") + u16(length)
    seed = hashlib.shake_256(bytes.fromhex(suite["key_seed"]) + label).digest(length)
    expanded = hashlib.shake_256(seed).digest(96)
    lattice = MLKEM768PrivateKey.from_seed_bytes(expanded[:64] if is_hybrid else seed)
    curve = X25519PrivateKey.from_private_bytes(expanded[64:])
    point = curve.public_key().public_bytes_raw() if is_hybrid else b""
    header = check_key(lab, suite, lattice.public_key().public_bytes_raw() + point)
    for exchange in suite["exchanges"]:
        body = bytes.fromhex(exchange["sealed_query"])[len(header) + 2 :]
        shared, body = lattice.decapsulate(body[:ML_KEM_CIPHERTEXT]), body[ML_KEM_CIPHERTEXT:]
        if is_hybrid:
            theirs, body = body[:32], body[32:]
            agreed = curve.exchange(X25519PublicKey.from_public_bytes(theirs))
            shared = hashlib.sha3_256(shared + agreed + theirs + point + b"\\.//^\\").digest()
        key, nonce, secret = key_schedule(suite, shared)
        opened = AESGCM(key).decrypt(nonce, body, header)
        lab.check(f"{suite['suite']}: query", opened, plaintext(exchange, "query"))
        check_reply(lab, suite, exchange, secret)


with open_lab() as lab:
    for suite in json.loads(Path("test-vectors/vectors.json").read_text())["suites"]:
        is_post_quantum = suite["kem_id"] in (ML_KEM_768, X_WING)
        (check_post_quantum if is_post_quantum else check_classical)(lab, suite)
