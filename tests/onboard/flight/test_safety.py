from hypothesis import given
from hypothesis import strategies as st

from onboard.flight.safety import LONGEST_EVASION_S, RULES, Action, Fault, Safety

histories = st.lists(st.tuples(st.sets(st.sampled_from(Fault)), st.floats(0.01, 2)), max_size=40)


def test_every_fault_has_a_rule():
    assert set(RULES) == set(Fault)


@given(histories)
def test_no_final_action_is_undone_and_no_fault_is_answered_too_mildly(history):
    safety, final = Safety(hold_timeout_s=10), Action.FLY
    close_s = 0.0
    for faults, dt in history:
        close_s += dt * (Fault.TOO_CLOSE in faults)
        decision = safety.judge({fault: fault.name for fault in faults}, dt, airborne=True)
        assert decision.action >= final
        assert all(decision.action >= RULES[fault].action for fault in faults if not RULES[fault].confirm_s)
        assert bool(decision.cause) == (decision.action is not Action.FLY)
        threatened = Fault.TOO_CLOSE in faults and decision.action is not Action.RELEASE
        given_up = threatened and close_s > LONGEST_EVASION_S and decision.action is Action.LAND
        assert decision.evade == threatened or given_up
        final = decision.action if decision.action >= Action.LAND else final


def test_a_fault_that_comes_and_goes_ends_in_a_landing():
    safety = Safety(hold_timeout_s=10)
    actions = [safety.judge({Fault.LINK: "link"} if k % 2 else {}, 1.0, True).action for k in range(60)]
    assert actions[-1] is Action.LAND


def test_a_dip_of_the_battery_and_a_wait_on_the_ground_land_nothing():
    safety = Safety(hold_timeout_s=10)
    for k in range(100):
        seen = {Fault.LINK: "link"} | ({Fault.BATTERY: "battery"} if k % 3 else {})
        assert safety.judge(seen, 0.5, airborne=False).action is Action.HOLD
