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
/// The limit that replaces [`ABSENT_SERVERS`] for a delegation of at most [`NAME_SERVERS`] servers.
/// Our choice: a neglected zone resolves if one of the customary maximum of 13 servers exists.
pub(crate) const ABSENT_SERVERS_OF_SMALL_DELEGATION: u32 = 13;
/// The most queries for one question that only try to find a nearer server. Our choice, which keeps
/// a question from a cold cache within one and a half times the packets that it needs.
pub(crate) const SPECULATIVE_SENDS: u32 = 2;
/// The most lookups of name server addresses that one question leaves to run after its answer. Our
/// choice: few zones have more than five servers.
pub(crate) const BACKGROUND_FETCHES: usize = 4;
/// The most bytes of replies that one question keeps in order not to ask again. Our choice, which
/// holds a long signed alias chain.
pub(crate) const REMEMBERED_BYTES: usize = 64 << 10;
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

/// The most queries that one question sends to one zone's servers without getting a usable reply, so
/// that a broken zone cannot use up the question's whole budget.
pub const SENDS_PER_ZONE: u32 = 32;
/// The most times that one query is sent to one address (RFC 9520 §3.1).
pub const TRIES_PER_ADDRESS: u8 = 3;
/// The most lookups of name server addresses for one delegation, however many servers it lists.
pub const FETCHES_PER_DELEGATION: usize = 16;
/// The deepest nesting of address lookups, where each glueless zone's name servers are in another
/// glueless zone. Our choice, since real zones exceed Unbound's 4. [`ADDRESS_FETCHES`] bounds the
/// work, and this only the stack.
pub const FETCH_DEPTH: usize = 10;
/// The most cached delegations searched for one name server's glue, as a defence against
/// NRDelegation (CVE-2022-3204).
pub const GLUE_LOOKUPS: usize = 3;
/// The most silent servers of one zone that one question sends to, as a defence against
/// NRDelegation (CVE-2022-3204).
pub const NAME_SERVERS: usize = 20;
/// The size of the random sample of name servers that is kept from a larger referral. One question
/// could not ask more of them.
pub(crate) const NAME_SERVERS_KEPT: usize = SENDS_PER_ZONE as usize;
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
/// How long a doubtful reply is held back for servers that have never been heard from. Our choice,
/// which covers their three tries, and ends before a client gives up.
pub(crate) const FALLBACK_WAIT: Duration = Duration::from_secs(4);
/// The least time that a zone must have been given for its silence to count as its own fault. Our
/// choice, which covers three tries. A slow zone earlier in the question could otherwise have a
/// failure cached for a healthy one.
pub(crate) const FAIR_TIME: Duration = Duration::from_secs(3);
/// The most queries in flight to one zone. Our choice, so that an unresponsive zone holds at most
/// an eighth of the sockets.
pub const IN_FLIGHT_PER_ZONE: usize = IN_FLIGHT / 8;
/// The most queries in flight in total. Our choice, because each query holds a socket.
pub const IN_FLIGHT: usize = 4096;
/// The most questions whose background lookups may run at once. Our choice: the lookups are
/// optional, so they may hold only an eighth of the sockets.
pub(crate) const BACKGROUND_TASKS: usize = IN_FLIGHT / 8 / BACKGROUND_FETCHES;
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
/// The shortest wait for one server before another is asked too. Our choice, above the scheduling
/// jitter of a busy machine.
pub(crate) const MIN_HEDGE_DELAY: Duration = Duration::from_millis(25);
/// The shortest waits before the second and the third try at one address. Our choice, so that a
/// short outage or a rate limit does not swallow all three tries.
pub(crate) const MIN_RETRY_DELAYS: [Duration; 2] =
    [Duration::from_millis(200), Duration::from_millis(750)];
/// How long after it is sent a query can be joined by an identical one, and is listened to for its
/// round-trip time alone. A question that is waiting takes the reply at any time. Our choice.
pub const LATE_REPLY_TIME: Duration = Duration::from_secs(2);
/// The time-out for a whole TCP exchange: connecting, sending and receiving.
pub const TCP_TIMEOUT: Duration = Duration::from_secs(3);
/// The round-trip time above which a server is slow enough to look up the addresses of others.
pub(crate) const SLOW_SERVER: Duration = Duration::from_millis(400);
/// The number of unanswered queries in a row after which a server may count as down. Our choice:
/// every try of two questions.
pub(crate) const DOWN_AFTER_LOSSES: u32 = 2 * TRIES_PER_ADDRESS as u32;
/// How long any reply keeps a server from counting as down. Our choice: a server that drops some
/// names or types must still get the others.
pub(crate) const ALIVE_TIME: Duration = Duration::from_secs(300);
/// How long a server that is down is left alone after each query. Our choice, kept short because
/// the zone's questions fail meanwhile.
pub(crate) const HOLD_DOWN: Duration = Duration::from_millis(500);
/// The longest interval before a server that is not being chosen may be measured again. Our choice.
pub(crate) const REMEASURE_INTERVAL: Duration = Duration::from_secs(60);
/// The seconds for which a server's round-trip time, lameness and EDNS support in one zone are
/// remembered, after which a repaired server starts afresh.
pub const SERVER_STATE_TTL: u32 = 900;
/// The seconds for which an address's distance is remembered. Our choice: servers seldom move, and
/// a wrong distance costs one [`MIN_HEDGE_DELAY`] or so.
pub(crate) const DISTANCE_TTL: u32 = 86_400;
/// The number of consecutive losses over IPv4 or IPv6 after which unmeasured servers of that family
/// are tried last. Our choice, for hosts on which one family is broken.
pub const FAMILY_LOSSES: u32 = 4;

#[expect(deprecated, reason = "released names stay exported")]
pub use crate::deprecated::{MAX_TIMEOUT, PROBE_TIMEOUT, SELECTION_BAND};
