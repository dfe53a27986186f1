"""The parameters that the embedded autopilot has, with PX4's defaults and types."""

from collections.abc import Mapping

from formation.px4.release import USUAL, Release
from hil.scenario import Scenario
from onboard.setup.px4_parameters import wanted_parameters
from userfiles.errors import InputError
from userfiles.hints import nearest

Parameters = dict[str, float]

V1_15, V1_17 = Release(1, 15), Release(1, 17)  # the releases that it can behave as

_DEFAULTS: Mapping[str, float] = {
    "BAT_CRIT_THR": 0.07,
    "COM_DISARM_LAND": 2.0,
    "COM_DISARM_PRFLT": 10.0,
    "COM_FAIL_ACT_T": 5.0,
    "COM_LOW_BAT_ACT": 0,
    "COM_OBL_RC_ACT": 0,
    "COM_OF_LOSS_T": 1.0,
    "COM_RCL_EXCEPT": 0,
    "COM_RC_LOSS_T": 0.5,
    "COM_RC_OVERRIDE": 1,
    "COM_RC_STICK_OV": 30.0,
    "EKF2_EVA_NOISE": 0.1,
    "EKF2_EVP_GATE": 5.0,
    "EKF2_EVP_NOISE": 0.1,
    "EKF2_EVV_GATE": 3.0,
    "EKF2_EVV_NOISE": 0.1,
    "EKF2_EV_CTRL": 0,
    "EKF2_EV_DELAY": 0.0,
    "EKF2_EV_NOISE_MD": 0,
    "EKF2_EV_POS_X": 0.0,
    "EKF2_EV_POS_Y": 0.0,
    "EKF2_EV_POS_Z": 0.0,
    "EKF2_EV_QMIN": 0,
    "EKF2_GPS_CTRL": 7,
    "EKF2_HGT_REF": 1,
    "EKF2_MAG_TYPE": 0,
    "EKF2_NOAID_TOUT": 5_000_000,
    "GF_ACTION": 2,
    "GF_MAX_HOR_DIST": 0.0,
    "GF_MAX_VER_DIST": 0.0,
    "GF_SOURCE": 0,
    "MAV_FWDEXTSP": 1,
    "MAV_SYS_ID": 1,
    "MIS_TAKEOFF_ALT": 2.5,
    "MPC_LAND_SPEED": 0.7,
    "MPC_THR_HOVER": 0.5,
    "MPC_XY_VEL_MAX": 12.0,
    "MPC_Z_VEL_MAX_DN": 1.5,
    "MPC_Z_VEL_MAX_UP": 3.0,
    "NAV_RCL_ACT": 2,
    "RTL_RETURN_ALT": 30.0,
    "SYS_HAS_GPS": 1,
    "SYS_HAS_MAG": 1,
}


def default_parameters(release: Release) -> Parameters:
    return dict(_DEFAULTS) | ({"EKF2_EV_CTRL": 15} if release == V1_15 else {})


def embedded_release(scenario: Scenario) -> Release:
    return {str(release): release for release in (V1_15, V1_17)}[scenario.px4_release]


def flight_parameters(scenario: Scenario, index: int = 0) -> Parameters:
    """What any autopilot on the bench is set to: what the manual asks of users, then the scenario's own."""
    wanted = wanted_parameters(index, scenario.flight, USUAL)
    return {name: parameter.value for name, parameter in wanted.items()} | scenario.px4


def embedded_parameters(changes: Mapping[str, float], release: Release = V1_17) -> Parameters:
    """The defaults with these changes. A name that would change nothing is refused."""
    parameters = default_parameters(release)
    for name, value in changes.items():
        if name not in parameters:
            near = nearest(name, parameters, likeness=0.85)
            fix = f"Did you mean {near}?" if near else "Remove it, or fly real PX4 with 'hil --px4'."
            raise InputError("The scenario", f"the embedded autopilot has no parameter {name}", fix, "px4")
        parameters[name] = type(parameters[name])(value)
    return parameters
