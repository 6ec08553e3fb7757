//! The bounds on the resolver's work.
//!
//! Each number is Unbound's default, unless its comment cites an RFC or calls it our choice.

use std::time::Duration;

// Limits for one question. Its lookups of name servers and keys, and its validation retries, all
// count against them, so a hostile zone cannot multiply one kind of work by another.

/// The most upstream queries for one question, which bounds its use as an amplifier.
pub const SENDS_PER_QUESTION: u32 = 200;
/// The most CNAME and DNAME records followed for one question. Each may start a new iteration.
pub const ALIASES: usize = 11;
/// The most referrals followed for one question. This exceeds the 127 labels that a name can have.
pub const REFERRALS: u32 = 130;
/// The most lookups of name server addresses for one question, which bounds the work that glueless
/// delegations can cause.
pub const ADDRESS_FETCHES: u32 = 64;
/// The most lookups of name server addresses that may end in NXDOMAIN for one question. The NXNS
/// attack (CVE-2020-12662) floods a victim with such lookups.
pub const ABSENT_SERVERS: u32 = 5;
/// The most times that one question fetches bogus data again, in case only some servers are broken.
pub const VALIDATION_RESTARTS: u32 = 5;
/// The number of signature checks, or NSEC3 hashes, after which validation yields the thread to
/// other questions.
pub const WORK_BETWEEN_YIELDS: u32 = 8;
/// The most times that validation may yield for one question, which bounds its total CPU time.
pub const YIELDS: u32 = 16;
/// The deadline for one question. Our choice: the reply must be sealed and back through the relay
/// within 10 s.
pub const QUESTION_TIME: Duration = Duration::from_secs(8);

// Limits for one zone.

/// The most queries sent to one zone's servers without getting a referral or an alias, so that a
/// broken zone cannot use up the question's whole budget.
pub const SENDS_PER_ZONE: u32 = 32;
/// The most times that one query is sent to one address (RFC 9520 §3.1).
pub const TRIES_PER_ADDRESS: u8 = 3;
/// The most lookups of name server addresses for one delegation, however many servers it lists.
pub const FETCHES_PER_DELEGATION: usize = 16;
/// The deepest nesting of address lookups, where each glueless zone's name servers are in another
/// glueless zone.
pub const FETCH_DEPTH: usize = 4;
/// The most cached delegations searched for one name server's glue, as a defence against
/// NRDelegation (CVE-2022-3204).
pub const GLUE_LOOKUPS: usize = 3;
/// The most name servers kept from a referral, as a defence against NRDelegation (CVE-2022-3204).
pub const NAME_SERVERS: usize = 20;
/// The most addresses kept for one name server, half of them for each address family. Our choice,
/// so that a zone cannot direct queries at a whole subnet.
pub const ADDRESSES_PER_SERVER: usize = 8;
/// The most RRsets kept from a reply for one name. Only ANY and RRSIG queries get more than two.
pub const SETS_PER_NAME: usize = 24;
/// How long one name server's address lookup runs alone before the next starts in parallel. Our
/// choice, so that a server in a dead zone does not hold up the others.
pub const FETCH_HEAD_START: Duration = Duration::from_millis(600);
/// The number of retries after an empty NOERROR reply before it is accepted as NODATA. Broken
/// servers send such a reply both for NODATA and for failures.
pub const EMPTY_REPLY_RETRIES: u32 = 2;
/// The most queries in flight to one zone. Our choice, so that an unresponsive zone holds at most
/// an eighth of the sockets.
pub const IN_FLIGHT_PER_ZONE: usize = IN_FLIGHT / 8;
/// The most queries in flight in total. Our choice, because each query holds a socket.
pub const IN_FLIGHT: usize = 4096;
/// The age from which work in flight may be cancelled to admit new work when there is no room, so
/// that slow questions cannot shut out fast ones.
pub const EVICT_AFTER: Duration = Duration::from_millis(200);

// QNAME minimisation (RFC 9156 §2.3).

/// The most minimised queries for one name (`MAX_MINIMISE_COUNT` in RFC 9156 §2.3).
pub const MINIMISE_STEPS: usize = 10;
/// The number of initial minimised queries that add only one label each (`MINIMISE_ONE_LAB` in
/// RFC 9156 §2.3).
pub const MINIMISE_SINGLE_STEPS: usize = 4;
/// The number of failed tries of a minimised query before falling back to type NS or the full name,
/// since some servers mishandle minimised queries.
pub const MINIMISE_TRIES: u32 = 3;
/// The most labels examined one by one in search of a zone cut for DS records. Each costs a query.
pub const DS_SEARCH_LABELS: usize = 20;

// Validation. The first three limits defend against KeyTrap (CVE-2023-50387).

/// The most RRSIGs kept for one RRset, as a defence against KeyTrap (CVE-2023-50387).
pub const SIGNATURES_KEPT: usize = 8;
/// The most signature checks for one RRset, however many keys share a key tag.
pub const SIGNATURE_TRIES: u32 = 8;
/// The most keys hashed for one DS record that match its key tag but not its digest.
pub const DIGEST_MISMATCHES: u32 = 4;
/// The most DS records used from one RRset. Our choice: two signers in an algorithm rollover need
/// eight.
pub const DS_RECORDS: usize = 32;
/// The most NSEC and NSEC3 RRsets kept from a reply. Our choice: one for each alias, which may come
/// from a wildcard, and three for the final denial.
pub const PROOFS: usize = ALIASES + 3;
/// The most NSEC3 iterations computed. A denial that needs more is insecure (RFC 9276 §3.2).
pub const NSEC3_ITERATIONS: u16 = 150;
/// The lower and upper bounds, in seconds, on how far ahead a signature's inception may be. Within
/// them the allowance is a tenth of its validity period. This tolerates a signer's fast clock.
pub const INCEPTION_SKEW: (u32, u32) = (3_600, 86_400);
/// The most keys tracked for one trust anchor's rollovers. Our choice, which bounds the saved
/// state: the root has had three.
pub const TRACKED_KEYS: usize = 32;

// Caching of failures.

/// The seconds for which bogus data is cached. Its own TTL cannot be trusted (RFC 4035 §4.7).
pub const BOGUS_TTL: u32 = 60;
/// The seconds for which a first failure is cached (RFC 9520 §3.2). A negative answer without an
/// SOA record has no TTL of its own, and gets this one too.
pub const FAILURE_TTL: u32 = 5;
/// The most seconds for which a recurring failure is cached. Our choice, kept low because the fault
/// may be in our own network.
pub const MAX_FAILURE_TTL: u32 = 60;

// Time-outs and server selection.

/// The UDP time-out for a server whose round-trip time has not been measured yet.
pub const FIRST_TIMEOUT: Duration = Duration::from_millis(376);
/// The shortest UDP time-out, so that jitter at a nearby server does not count as loss.
pub const MIN_TIMEOUT: Duration = Duration::from_millis(50);
/// The longest UDP time-out after back-off, and so the longest interval between probes of a server
/// that is down.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(120);
/// The time-out from which a server counts as down, and is sent only one query at a time.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(12);
/// How long after sending a query its reply is still accepted, even if it has timed out and been
/// retried. Our choice, so that a server that suddenly slows down stays usable.
pub const LATE_REPLY_TIME: Duration = Duration::from_secs(2);
/// The time-out for a whole TCP exchange: connecting, sending and receiving.
pub const TCP_TIMEOUT: Duration = Duration::from_secs(3);
/// The margin above the lowest time-out within which servers are chosen at random. An unpredictable
/// choice makes replies harder to forge.
pub const SELECTION_BAND: Duration = Duration::from_millis(400);
/// The seconds for which a server's round-trip time, lameness and EDNS support are remembered,
/// after which a repaired server starts afresh.
pub const SERVER_STATE_TTL: u32 = 900;
/// The number of consecutive losses over IPv4 or IPv6 after which unmeasured servers of that family
/// are tried last. Our choice, for hosts on which one family is broken.
pub const FAMILY_LOSSES: u32 = 4;
