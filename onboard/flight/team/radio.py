"""Reports in and out. Each aircraft passes on those that a peer does not hear directly.

So two aircraft hear each other if any chain of working links joins them, and a team whose links fail
falls into groups within which all see the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from onboard.flight.team.messages import Header, Report, decode, encode, unwrap, wrap
from onboard.link.endpoint import Delivery, Topic

LINK_TIMEOUT_NS = 1_500_000_000
_DIRECT_NS = 600_000_000  # after this long without a report of its own, we ask for a peer's through others
_SAME_REPORT_NS = 300_000_000  # by which two copies' times may differ, having crossed different clocks
_JITTER_NS = 5_000_000  # a tick that comes this early still reports, or the report would be a tick late


class Link(Protocol):
    """The part of `Endpoint` that the flight logic uses."""

    def send(self, topic: Topic, payload: bytes, to: int | None = None) -> None: ...

    def take(self, topic: Topic) -> list[Delivery]: ...

    def to_local(self, peer: int, peer_t_ns: int) -> int: ...

    def count(self, fate: str) -> None: ...


@dataclass(slots=True)
class Contact:
    """The newest report of one peer."""

    report: Report | None = None
    serial: int = 0
    t_ns: int = 0  # when it held, on our clock: a slow link is as bad as a silent one
    direct_ns: int | None = None  # the same of the newest that came from the peer itself
    arrival_share: float = 1.0

    def heard(self, now_ns: int, within_ns: int = LINK_TIMEOUT_NS) -> Report | None:
        return self.report if now_ns - self.t_ns < within_ns else None


class Radio:
    def __init__(self, index: int, peers: Sequence[int], link: Link) -> None:
        self.contacts = {peer: Contact() for peer in sorted(peers)}
        self._index, self._link = index, link
        self._period_ns = 100_000_000 if len(peers) == 1 else 200_000_000
        self._serial = 0
        self._due_ns: int | None = None
        self._news: object = None

    def listen(self, now_ns: int) -> list[int]:
        """Take in the link's messages. Gives the peers of which there is a new report."""
        authors = []
        for sender, payload in self._link.take(Topic.FLIGHT):
            message = unwrap(payload)
            if message is None or message[0].author not in self.contacts:
                self._link.count("malformed")
                continue
            header, body = message
            header = header._replace(t_ns=min(self._link.to_local(sender, header.t_ns), now_ns))
            contact = self.contacts[header.author]
            if sender == header.author:
                contact.direct_ns = header.t_ns
            if self._take(contact, header, body, now_ns) and contact.heard(now_ns):
                self._pass_on(header, body, sender, now_ns)
                authors.append(header.author)
        return authors

    def reports(self, now_ns: int) -> dict[int, Report]:
        """Of the peers that we hear."""
        return {peer: report for peer, each in self.contacts.items() if (report := each.heard(now_ns))}

    def heard_directly(self, now_ns: int) -> tuple[int, ...]:
        return tuple(
            peer
            for peer, contact in self.contacts.items()
            if contact.direct_ns is not None and now_ns - contact.direct_ns < _DIRECT_NS
        )

    def due(self, now_ns: int, news: object) -> bool:
        """It is time for a report at each period, and at once when `news` has changed."""
        if self._due_ns is not None and now_ns < self._due_ns and news == self._news:
            return False
        self._due_ns, self._news = now_ns + self._period_ns - _JITTER_NS, news
        return True

    def speak(self, now_ns: int, report: Report) -> None:
        self._serial += 1
        self._link.send(Topic.FLIGHT, wrap(Header(self._index, self._serial, now_ns), encode(report)))

    def _take(self, contact: Contact, header: Header, body: bytes, now_ns: int) -> bool:
        if contact.report is not None:
            ahead_ns = header.t_ns - contact.t_ns
            # A process that restarts numbers its reports afresh, so the time has a say too.
            needed_ns = -_SAME_REPORT_NS if header.serial > contact.serial else _SAME_REPORT_NS
            if ahead_ns < needed_ns:
                return False
        report = decode(body)
        if report is None:
            self._link.count("malformed")
            return False
        lost = min(max(header.serial - contact.serial - 1, 0), 100) if contact.heard(now_ns) else 0
        contact.arrival_share = 0.95 ** (lost + 1) * contact.arrival_share + 0.05
        contact.report, contact.serial, contact.t_ns = report, header.serial, header.t_ns
        return True

    def _pass_on(self, header: Header, body: bytes, sender: int, now_ns: int) -> None:
        for peer, contact in self.contacts.items():
            if peer not in (header.author, sender):
                report = contact.heard(now_ns)
                if report is None or header.author not in report.hears_directly:
                    self._link.send(Topic.FLIGHT, wrap(header, body), to=peer)
