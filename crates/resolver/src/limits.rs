//! Every bound on the resolver's work. Unless a comment says otherwise, the number is Unbound's.

use std::time::Duration;

// One question. Look-ups of name servers and keys, and validation's retries, all share these, so a
// hostile zone cannot multiply one kind of work by another.

/// Queries sent upstream.
pub const SENDS_PER_QUESTION: u32 = 200;
/// CNAME and DNAME records followed.
pub const ALIASES: usize = 11;
/// Referrals followed: more than the labels of one name.
pub const REFERRALS: u32 = 130;
/// Look-ups of name servers' addresses.
pub const ADDRESS_FETCHES: u32 = 64;
/// Such look-ups that end in NXDOMAIN, which is what NXNS amplification is made of.
pub const ABSENT_SERVERS: u32 = 5;
/// Times that bogus data is fetched again from another server.
pub const VALIDATION_RESTARTS: u32 = 5;
/// Signature checks, or NSEC3 hashes, after which other questions get the thread.
pub const WORK_BETWEEN_YIELDS: u32 = 8;
/// Such pauses before the question fails.
pub const YIELDS: u32 = 16;
/// Ours: a reply must be sealed and back through the relay within 10 s.
pub const QUESTION_TIME: Duration = Duration::from_secs(8);

// One zone.

/// Queries to one zone's servers without a referral or alias to show for them.
pub const SENDS_PER_ZONE: u32 = 32;
/// Tries of one query at one address (RFC 9520 §3.1).
pub const TRIES_PER_ADDRESS: u8 = 3;
/// Address look-ups for one delegation.
pub const FETCHES_PER_DELEGATION: usize = 16;
/// Zones whose servers are being looked up, each for the sake of the one before.
pub const FETCH_DEPTH: usize = 4;
/// Cached delegations searched for one name server's glue (NRDelegation, CVE-2022-3204).
pub const GLUE_LOOKUPS: usize = 3;
/// Name servers kept from a referral.
pub const NAME_SERVERS: usize = 20;
/// Ours: addresses kept for one name server, so that a zone cannot aim a question at a whole subnet.
pub const ADDRESSES_PER_SERVER: usize = 8;
/// Sets kept from a reply for one name. Only ANY and RRSIG queries get more than two.
pub const SETS_PER_NAME: usize = 24;
/// Ours: how long one name server's look-up is awaited before the next one's starts beside it.
pub const FETCH_HEAD_START: Duration = Duration::from_millis(600);
/// Times that a reply with nothing in it is doubted before it counts as NODATA.
pub const EMPTY_REPLY_RETRIES: u32 = 2;
/// Ours: queries in flight to one zone, so that a silent zone holds an eighth of the sockets at most.
pub const IN_FLIGHT_PER_ZONE: usize = IN_FLIGHT / 8;
/// Ours: queries in flight in all. Each holds a socket.
pub const IN_FLIGHT: usize = 4096;
/// Age at which work in flight gives way to new work when every place is taken.
pub const EVICT_AFTER: Duration = Duration::from_millis(200);

// QNAME minimisation (RFC 9156 §2.3).

/// Minimised queries for one name.
pub const MINIMISE_STEPS: usize = 10;
/// The first of those, which add one label each.
pub const MINIMISE_SINGLE_STEPS: usize = 4;
/// Failed tries of a minimised query before the zone is asked in another way.
pub const MINIMISE_TRIES: u32 = 3;
/// Labels walked in search of the zone that holds a DS record.
pub const DS_SEARCH_LABELS: usize = 20;

// Validation. The first three stop KeyTrap (CVE-2023-50387).

/// Signatures kept for one RRset.
pub const SIGNATURES_KEPT: usize = 8;
/// Signature checks for one RRset.
pub const SIGNATURE_TRIES: u32 = 8;
/// Keys that have a DS record's tag but not its digest.
pub const DIGEST_MISMATCHES: u32 = 4;
/// Ours: DS records read from one set. Two signers in an algorithm rollover need eight.
pub const DS_RECORDS: usize = 32;
/// Ours: NSEC and NSEC3 sets kept from a reply: one for each alias, and three for the denial.
pub const PROOFS: usize = ALIASES + 3;
/// Above this, a zone's denials count as insecure (RFC 9276 §3.2).
pub const NSEC3_ITERATIONS: u16 = 150;
/// The least and the most by which a signature may be early. In between, a tenth of its lifetime.
pub const INCEPTION_SKEW: (u32, u32) = (3_600, 86_400);
/// Ours: keys followed for one trust anchor. The root has had three.
pub const TRACKED_KEYS: usize = 32;

// Seconds for which bad news is remembered.

/// Bogus data.
pub const BOGUS_TTL: u32 = 60;
/// A failure, at first (RFC 9520 §3.2), and a negative answer without an SOA.
pub const FAILURE_TTL: u32 = 5;
/// Ours: a failure that keeps recurring. Low, as the fault may be in our own network.
pub const MAX_FAILURE_TTL: u32 = 60;

// Name servers.

/// The time-out for a server that has not been heard yet.
pub const FIRST_TIMEOUT: Duration = Duration::from_millis(376);
/// The shortest time-out, however quick a server has been.
pub const MIN_TIMEOUT: Duration = Duration::from_millis(50);
/// The longest time-out, however often it has doubled.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(120);
/// The time-out from which a server counts as down, and gets one probe at a time.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(12);
/// Ours: how long a reply is still taken, although the time-out has sent the next query.
pub const LATE_REPLY_TIME: Duration = Duration::from_secs(2);
/// Connecting, sending and receiving over TCP.
pub const TCP_TIMEOUT: Duration = Duration::from_secs(3);
/// Servers this close to the quickest are picked at random, which makes forgery harder.
pub const SELECTION_BAND: Duration = Duration::from_millis(400);
/// Seconds for which what was learnt about a server holds.
pub const SERVER_STATE_TTL: u32 = 900;
/// Ours: losses in a row after which IPv4 or IPv6 as a whole is tried last.
pub const FAMILY_LOSSES: u32 = 4;
