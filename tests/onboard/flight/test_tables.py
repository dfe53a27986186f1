"""The fault table and the transition table, and that the manual shows them as they are."""

import re
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from onboard.flight.faults import NEVER, Action, Alarm, Cause, Fault, FaultBoard
from onboard.flight.machine import FLYING, TRANSITIONS
from onboard.flight.modes.base import Mode
from onboard.flight.modes.hands_off import LandedMode, ObserveMode, ReleasedMode

MANUAL = (Path(__file__).parents[3] / "docs/safety.md").read_text(encoding="utf-8")
histories = st.lists(st.tuples(st.sets(st.sampled_from(Fault)), st.floats(0.01, 2)), max_size=40)


@given(histories)
def test_no_final_action_is_undone_and_no_fault_is_answered_too_mildly(history):
    board, final = FaultBoard(0), Action.FLY
    for faults, dt in history:
        verdict = board.judge([Alarm(fault, 1, "detail") for fault in faults], dt)
        assert verdict.action >= final
        assert all(verdict.action >= fault.rule.action for fault in faults if not fault.rule.confirm_s)
        assert bool(verdict.text) == (verdict.action is not Action.FLY)
        final = verdict.action if verdict.action >= Action.LAND else final


def test_a_dip_of_the_battery_lands_nothing():
    board = FaultBoard(0)
    assert {board.judge([Alarm(Fault.BATTERY)] * (k % 3), 0.5).action for k in range(100)} == {Action.FLY}


def test_a_time_out_is_put_down_to_the_fault_that_came_first():
    board, theirs = FaultBoard(0), Alarm(Fault.PEER_UNFIT, 1, cause=Cause(1, "vision lost"))
    board.judge([Alarm(Fault.GATHERING), theirs], 0.1)
    verdict = board.judge([Alarm(Fault.NO_RANGE, 1), Alarm(Fault.HELD_TOO_LONG), theirs], 0.1)
    assert (verdict.text, str(verdict.first_cause)) == (
        "held too long: uav1: vision lost",
        "uav1: vision lost",
    )


def test_every_mode_that_commands_has_a_time_out_and_every_mode_a_way_down():
    modes = set(Mode.__subclasses__())
    ways = {mode: {row.target for row in TRANSITIONS if mode in row.sources} for mode in modes}
    assert [mode for mode in modes - {LandedMode} if LandedMode not in ways[mode]] == []
    assert {mode for mode in modes if mode.alarms is Mode.alarms} == {LandedMode, ReleasedMode, ObserveMode}
    assert (ways[ReleasedMode], ways[LandedMode]) == ({LandedMode}, set())


def diagram():
    """The table in Mermaid. A row that leaves every flying mode is drawn once, from the box around them."""
    lines = ["flowchart LR", "  subgraph flying", *(f"    {name_of(mode)}" for mode in FLYING), "  end"]
    for row in TRANSITIONS:
        sources = [name_of(mode) for mode in row.sources]
        if set(FLYING) <= set(row.sources):
            sources = [name_of(mode) for mode in row.sources if mode not in FLYING] + ["flying"]
        lines.append(f'  {" & ".join(sources)} -- "{row.trigger.label}" --> {name_of(row.target)}')
    return "\n".join(lines)


def name_of(mode):
    return mode.__name__.removesuffix("Mode")


def test_the_manuals_diagram_is_drawn_from_the_table():
    assert f"```mermaid\n{diagram()}\n```" in MANUAL


def test_the_manual_has_each_fault_with_its_text_and_its_times():
    rows = re.findall(r"(?m)^\| `([A-Z_]+)` \| (.*?) \| .*? \| (.*?) \| (\w+) \| (.*?) \|$", MANUAL)

    def row(fault):
        rule = fault.rule
        text = rule.text.format(peer="N", detail="…")
        confirmed = f"{rule.confirm_s:g} s" if rule.confirm_s else "At once"
        clears = {NEVER: "Never", 0: "At once"}.get(rule.clear_s, f"After {rule.clear_s:g} s")
        return fault.name, text, confirmed, rule.action.name.capitalize(), clears

    assert rows == [row(fault) for fault in Fault]


def test_the_pilots_card_has_a_phrase_of_every_fault():
    card = (Path(__file__).parents[3] / "docs/pilot-card.md").read_text(encoding="utf-8")
    cells = re.findall(r"(?m)^\| (?:\*\*.*?:\**)?(.*?) \|", card)
    phrases = [phrase.strip() for cell in cells for phrase in re.split("[·;]", cell)]
    unexplained = [fault for fault in Fault if not any(phrase in fault.rule.text for phrase in phrases)]
    assert unexplained == [Fault.ABORTED, Fault.VISION]  # their texts are the script's and the estimator's
