"""Parses the DNS message between `ENTRY_BEGIN` and `ENTRY_END`."""

from collections.abc import Iterable

import dns.flags
import dns.name
import dns.rcode
import dns.rdata
import dns.rdataclass
import dns.rdatatype
from dns.message import Message, MessageSection
from dns.rrset import RRset
from dns.tokenizer import Tokenizer

from lib.player.model import Entry

# The format's defaults, for what an entry leaves out.
DEFAULT_MATCH = {"opcode", "qname", "qtype"}
DEFAULT_TTL = 3600
EDNS_BUFFER_SIZE = 4096

SHORTHANDS = {
    "question": ["qname", "qtype"],
    "all": ["opcode", "qname", "qtype", "flags", "rcode", "answer", "authority", "additional"],
}


def words_of(line: str) -> list[str]:
    """Splits a line of keywords, leaving out its comment."""
    return line.partition(";")[0].split()


def parse_entry(lines: Iterable[str]) -> Entry:
    message = Message()
    message.use_edns(payload=EDNS_BUFFER_SIZE)
    match_words: list[str] = []
    adjust_words: list[str] = []
    section = MessageSection.QUESTION
    for line in lines:
        keyword, *arguments = words_of(line)
        if keyword == "MATCH":
            match_words += arguments
        elif keyword == "ADJUST":
            adjust_words += arguments
        elif keyword in ("REPLY", "FLAGS"):
            for word in arguments:
                _set_flag_or_rcode(message, word)
        elif keyword == "SECTION":
            section = MessageSection.from_text(arguments[0])
        # MANDATORY demands that the resolver ask for this entry. Only answers are judged here.
        elif keyword != "MANDATORY":
            message.sections[section].append(_parse_record(line, section))
    match = {part for word in match_words for part in SHORTHANDS.get(word, [word])}
    return Entry(message, match or DEFAULT_MATCH, set(adjust_words))


def _set_flag_or_rcode(message: Message, word: str) -> None:
    if word == "DO":
        message.ednsflags |= dns.flags.DO
    elif word in dns.flags.Flag.__members__:
        message.flags |= dns.flags.Flag[word]
    else:
        message.set_rcode(dns.rcode.from_text(word))


def _parse_record(line: str, section: MessageSection) -> RRset:
    """Parses `OWNER [TTL] [CLASS] TYPE DATA`. A question has no data."""
    tokens = Tokenizer(line)
    owner = tokens.get_name(origin=dns.name.root)
    ttl = DEFAULT_TTL
    rdclass = dns.rdataclass.IN
    while (word := tokens.get_identifier()).isdigit() or word.upper() in ("IN", "CH"):
        if word.isdigit():
            ttl = int(word)
        else:
            rdclass = dns.rdataclass.from_text(word)
    record = RRset(owner, rdclass, dns.rdatatype.from_text(word))
    if section != MessageSection.QUESTION:
        data = dns.rdata.from_text(
            rdclass, record.rdtype, tokens, origin=dns.name.root, relativize=False
        )
        record.add(data, ttl)
    return record
