"""One aircraft's end of the link. It owns no clock or socket, and any thread may call it.

A peer's session is trusted once it has echoed a stamp of ours that no recording of an earlier
session could hold. The clock pings do that job too, so there is no handshake of its own.
See docs/link.md.
"""

import math
import struct
import threading
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from onboard.link.clock import PeerClock
from onboard.link.envelope import MAX_PAYLOAD_BYTES, Envelope, Refused, claimed_origin, seal, unseal
from onboard.link.limits import ReplayWindow, TokenBucket

QUEUE_LENGTH = 256  # messages, in each topic's inbox and each peer's outbox; the oldest gives way
RATE_BYTES_S = 2e6  # from each peer
BURST_BYTES = 2e6
LEAST_CHARGE_BYTES = 2000  # so that tiny packets are limited too: 1,000 a second

_PING_PERIOD_NS = 500_000_000
_SEARCH_PERIOD_NS = 100_000_000  # between pings to a peer that has not answered yet
_HOLD_NS = 1_000_000_000  # how long a message waits for such a peer
_KEPT_SESSIONS = 8

# Sent at; the stamp of the ping that this echoes, and when that came; whether it echoes; reply now.
_PING = struct.Struct("<qqq??")


class Topic(IntEnum):
    """What a message is for. CLOCK is the endpoint's own."""

    CLOCK = 0
    SLAM = 1
    FLIGHT = 2


class Packet(NamedTuple):
    """Bytes for the transport to carry to aircraft number `to`."""

    to: int
    data: bytes


class Delivery(NamedTuple):
    """A payload that passed every check."""

    sender: int
    payload: bytes


@dataclass
class _Session:
    """One life of a peer's process, trusted or not yet."""

    number: int
    window: ReplayWindow = field(default_factory=ReplayWindow)
    echo: tuple[int, int] | None = None  # its latest unanswered ping: when it left, when it came
    wants_reply: bool = False


@dataclass
class _Outgoing:
    topic: Topic
    payload: bytes
    waiting_since_ns: int | None = None


@dataclass
class _Peer:
    clock: PeerClock = field(default_factory=PeerClock)
    budget: TokenBucket = field(default_factory=lambda: TokenBucket(RATE_BYTES_S, BURST_BYTES))
    outbox: deque[_Outgoing] = field(default_factory=lambda: deque(maxlen=QUEUE_LENGTH))
    trusted: _Session | None = None
    strangers: dict[int, _Session] = field(default_factory=dict)
    retired: deque[int] = field(default_factory=lambda: deque(maxlen=_KEPT_SESSIONS))
    echoed_ns: int | None = None  # the newest stamp of ours that the trusted session has echoed
    heard_ns: int | None = None
    pinged_ns: int | None = None
    sequence: int = 0

    def ping_is_due(self, now_ns: int) -> bool:
        if self.pinged_ns is None:
            return True
        if self.trusted is None:
            return now_ns - self.pinged_ns >= _SEARCH_PERIOD_NS
        return self.trusted.wants_reply or now_ns - self.pinged_ns >= _PING_PERIOD_NS


class Endpoint:
    """Seals what goes out, checks what comes in, and keeps each peer's clock.

    `session` must differ each time the process starts; 32 random bits will do.
    """

    def __init__(self, index: int, peers: Sequence[int], key: bytes, session: int = 0) -> None:
        self.index = index
        self.peers = tuple(peers)
        self.sent_bytes = 0
        self.received_bytes = 0
        self._key = key
        self._session = session & 0xFFFF_FFFF
        self._peers = {peer: _Peer() for peer in peers}
        self._inboxes: dict[int, deque[Delivery]] = {topic: deque(maxlen=QUEUE_LENGTH) for topic in Topic}
        self._counters = Counter[str]()
        # For hashing packets that turn out to be forged. Those that name a trusted session have their own.
        self._forgery_budgets = {named: TokenBucket(RATE_BYTES_S, BURST_BYTES) for named in (False, True)}
        self._lock = threading.Lock()

    def send(self, topic: Topic, payload: bytes, to: int | None = None) -> None:
        """Queue a message for one peer, or for all. It may be lost or overtaken, but never doubled."""
        if len(payload) > MAX_PAYLOAD_BYTES:
            raise ValueError(f"a payload of {len(payload)} bytes is over the limit of {MAX_PAYLOAD_BYTES}")
        with self._lock:
            for index in self.peers if to is None else (to,):
                outbox = self._peers[index].outbox
                if len(outbox) == QUEUE_LENGTH:
                    self._counters["unsent"] += 1
                outbox.append(_Outgoing(topic, payload))

    def take(self, topic: Topic) -> list[Delivery]:
        """All that has come on a topic since the last call, in order of arrival."""
        with self._lock:
            deliveries = list(self._inboxes[topic])
            self._inboxes[topic].clear()
        return deliveries

    def poll(self, now_ns: int) -> list[Packet]:
        """All that is to go out now. Send it at once: the pings carry `now_ns`."""
        with self._lock:
            envelopes: list[Envelope] = []
            for index, peer in self._peers.items():
                if peer.strangers or peer.ping_is_due(now_ns):
                    envelopes += self._pings(index, peer, now_ns)
                if peer.outbox:
                    envelopes += self._messages(index, peer, now_ns)
            packets = []
            for envelope in envelopes:
                data = seal(envelope, self._key)
                packets.append(Packet(envelope.recipient, data))
                self.sent_bytes += len(data)
                self._counters["sent"] += 1
        return packets

    def receive(self, data: bytes, now_ns: int) -> None:
        """Take a packet from the transport. One that fails a check is counted, and that is all."""
        try:
            envelope = self._unseal(data, now_ns)
            with self._lock:
                self._admit(envelope, now_ns)
                self.received_bytes += len(data)
                self._counters["received"] += 1
        except Refused as refusal:
            self.count(refusal.reason)

    def clock(self, peer: int) -> PeerClock:
        return self._peers[peer].clock

    def to_local(self, peer: int, peer_t_ns: int) -> int:
        """A stamp of the peer's, on our clock."""
        return self._peers[peer].clock.to_local(peer_t_ns)

    def connected(self, peer: int) -> bool:
        """Whether the peer has ever answered. `silence_s` says whether it still does."""
        return self._peers[peer].trusted is not None

    def silence_s(self, peer: int, now_ns: int) -> float:
        """The time since we heard the peer; infinite if we never have."""
        heard_ns = self._peers[peer].heard_ns
        return math.inf if heard_ns is None else max(0.0, (now_ns - heard_ns) * 1e-9)

    def missing(self, peer: int) -> int:
        """How many of the packets that the peer's present session has sent us have not come."""
        with self._lock:
            trusted = self._peers[peer].trusted
            return 0 if trusted is None else trusted.window.missing

    @property
    def counters(self) -> Counter[str]:
        """Packets by their fate; docs/link.md#counters lists the names."""
        with self._lock:
            return self._counters.copy()

    def count(self, fate: str) -> None:
        """Count a packet that the transport, or the reader of a payload, had to drop."""
        with self._lock:
            self._counters[fate] += 1

    def _unseal(self, data: bytes, now_ns: int) -> Envelope:
        """This runs at real-time priority, so a stranger must not be able to keep it hashing."""
        sender, session = claimed_origin(data) or (-1, 0)
        charge = min(max(len(data), LEAST_CHARGE_BYTES), MAX_PAYLOAD_BYTES)
        with self._lock:
            trusted = self._peers[sender].trusted if sender in self._peers else None
            budget = self._forgery_budgets[trusted is not None and trusted.number == session]
            if not budget.spend(charge, now_ns):
                raise Refused("over_rate")
        envelope = unseal(data, self._key)
        with self._lock:
            budget.refund(charge)
        return envelope

    def _address(self, index: int, session: _Session | None, topic: Topic, payload: bytes) -> Envelope:
        peer = self._peers[index]
        peer.sequence += 1
        to_session = 0 if session is None else session.number
        return Envelope(topic, self.index, index, self._session, to_session, peer.sequence, payload)

    def _pings(self, index: int, peer: _Peer, now_ns: int) -> list[Envelope]:
        sessions: list[_Session | None] = [each for each in peer.strangers.values() if each.echo]
        if peer.ping_is_due(now_ns):
            sessions.append(peer.trusted)
            peer.pinged_ns = now_ns
        pings = []
        for session in sessions:
            echo = session.echo if session else None
            unproven = session is None or session is not peer.trusted
            payload = _PING.pack(now_ns, *(echo or (0, 0)), echo is not None, unproven)
            pings.append(self._address(index, session, Topic.CLOCK, payload))
            if session:
                session.echo, session.wants_reply = None, False
        return pings

    def _messages(self, index: int, peer: _Peer, now_ns: int) -> list[Envelope]:
        if peer.trusted:
            envelopes = [self._address(index, peer.trusted, each.topic, each.payload) for each in peer.outbox]
            peer.outbox.clear()
            return envelopes
        for message in list(peer.outbox):
            if message.waiting_since_ns is None:
                message.waiting_since_ns = now_ns
            elif now_ns - message.waiting_since_ns > _HOLD_NS:
                peer.outbox.popleft()
                self._counters["unsent"] += 1
        return []

    def _admit(self, envelope: Envelope, now_ns: int) -> None:
        peer = self._peers.get(envelope.sender)
        if peer is None or envelope.recipient != self.index:
            raise Refused("misaddressed")
        is_ping = envelope.topic == Topic.CLOCK
        if envelope.topic not in self._inboxes or (is_ping and len(envelope.payload) != _PING.size):
            raise Refused("malformed")
        if envelope.sender_session in peer.retired:
            raise Refused("replayed")
        if peer.trusted and envelope.sender_session == peer.trusted.number:
            session = peer.trusted
        else:
            session = peer.strangers.get(envelope.sender_session) or _Session(envelope.sender_session)
        if not is_ping and (session is not peer.trusted or envelope.recipient_session != self._session):
            raise Refused("unknown_session")
        if not session.window.is_new(envelope.sequence):
            raise Refused("replayed")
        # Only the trusted session is charged, so that no recording can use up the peer's share.
        charge = max(len(envelope.payload), LEAST_CHARGE_BYTES)
        if session is peer.trusted and not peer.budget.spend(charge, now_ns):
            raise Refused("over_rate")
        session.window.admit(envelope.sequence)
        if is_ping:
            self._take_ping(peer, session, envelope, now_ns)
        else:
            inbox = self._inboxes[envelope.topic]
            if len(inbox) == QUEUE_LENGTH:
                self._counters["unread"] += 1
            inbox.append(Delivery(envelope.sender, envelope.payload))
        if session is peer.trusted and envelope.recipient_session == self._session:
            peer.heard_ns = now_ns

    def _take_ping(self, peer: _Peer, session: _Session, ping: Envelope, now_ns: int) -> None:
        peer_sent_ns, our_sent_ns, peer_received_ns, echoes, wants_reply = _PING.unpack(ping.payload)
        session.echo = (peer_sent_ns, now_ns)
        session.wants_reply |= wants_reply
        answers_us = echoes and ping.recipient_session == self._session and our_sent_ns <= now_ns
        if answers_us and (peer.echoed_ns is None or our_sent_ns > peer.echoed_ns):
            peer.echoed_ns = our_sent_ns
            if session is not peer.trusted:
                _trust(peer, session)
            peer.clock.add_exchange(our_sent_ns, peer_received_ns, peer_sent_ns, now_ns)
        elif session is not peer.trusted:
            peer.strangers[session.number] = session
            if len(peer.strangers) > _KEPT_SESSIONS:
                del peer.strangers[next(iter(peer.strangers))]


def _trust(peer: _Peer, session: _Session) -> None:
    if peer.trusted:
        peer.retired.append(peer.trusted.number)
        peer.clock.forget()
    peer.strangers.pop(session.number, None)
    peer.trusted = session
    session.window.count_from_here()
