import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from formation.autopilot import Directive
from formation.controller import Goal, StereoRig
from onboard.flight.state import Stage
from onboard.flight.team.messages import (
    Header,
    Place,
    Plan,
    Progress,
    Report,
    Sighting,
    Tuning,
    decode,
    encode,
    unwrap,
    wrap,
)

PROGRESS = Progress(1, 2, 3)
RIG, GOAL = StereoRig((1.0, 2.0, 30.0), 0.5, 5.0), Goal((9.0, 9.0, 30.0), 1.0, 6.0, 5.0)
PLAN = Plan(
    PROGRESS,
    7,
    0.25,
    (1.0, 2.0, 3.0),
    Place(474000000, 85000000, 488.0),
    "line",
    (1, 0),
    (0, 1),
    1.0,
    0.5,
    RIG,
    GOAL,
)
SIGHTING = Sighting(7, (1.0, 2.0, 3.0), 0.5, 30.0, (4.0, 5.0, 6.0))
REPORT = Report(
    phase_number=3, stage=Stage.ALOFT, trouble=None, recall=None, met_shore=False,
    directive=(9, Directive.PAUSE), still=False, fallen_out=False, hears=(1,),
    hears_directly=(1,), proposal=(0, 1), settings=(65535,) * 7, steps_given=4, steps_checksum=(3, 2**31),
    progress=PROGRESS, revision=8, p_H=(1.0, 2.0, 3.0), v_H=(0.5, 0.0, 0.0), yaw=0.5, altitude_m=29.5,
    height_m=29.0, lag_m=0.25, aided=True, sighting=SIGHTING, gps=PLAN.origin, ranges=((1, 5.0, 0.0),),
    tuning=Tuning(10.0, None, 3.0, 40.0, 5.0), plan=PLAN,
)  # fmt: skip


def test_a_leaders_report_is_small_and_comes_back_whole():
    assert len(encode(REPORT)) < 400
    assert decode(encode(REPORT)) == REPORT


@pytest.mark.parametrize(
    "unsound",
    [
        replace(REPORT, ranges=((1, math.nan, 0.0),)),
        replace(REPORT, sighting=replace(SIGHTING, p_W=(math.inf, 0.0, 0.0))),
        replace(REPORT, phase_number=40),
        replace(REPORT, plan=replace(PLAN, goal=replace(GOAL, baseline_m=0.0))),
        replace(REPORT, plan=replace(PLAN, slots=(1, 1))),
        replace(REPORT, plan=replace(PLAN, members=(0, 2))),
    ],
)
def test_unsound_values_are_refused(unsound):
    assert decode(encode(unsound)) is None


def test_truncated_and_other_versions_are_refused():
    payload = encode(REPORT)
    assert all(decode(payload[:size]) is None for size in range(len(payload)))
    header = Header(author=1, serial=99, t_ns=10**15)
    message = wrap(header, payload)
    assert unwrap(message) == (header, payload)
    assert unwrap(message[:10]) is None and unwrap(bytes([message[0] + 1]) + message[1:]) is None


@given(st.integers(1, len(encode(REPORT)) - 1), st.binary(min_size=1, max_size=4))
def test_damage_is_refused_or_leaves_a_sound_message(at, junk):
    payload = encode(REPORT)
    message = decode(payload[:at] + junk + payload[at + len(junk) :])
    assert message is None or decode(encode(message)) is not None
