# What Longbase needs of PX4's parameters. `init` writes them for QGroundControl, `check` reads them back,
# and the bench sets them. A value with a decimal point is one of PX4's floats.
# `check` accepts `value`, anything in `accepts: [lowest, highest]` or in `one_of`, or any number that has all
# of `bits` set, and otherwise gives `verdict`. `since` and `until` are the first and last releases that have it.
version: 1
parameters:
  EKF2_EV_CTRL:
    value: 15
    why: PX4 must fuse our position, height, velocity and yaw when GPS is gone
  EKF2_EV_NOISE_MD:
    value: 0
    verdict: warn
    why: PX4 should weigh our odometry by the variances that come with it
  EKF2_EV_DELAY:
    value: 0.0
    verdict: warn
    why: our odometry is already brought forward to the moment at which it is sent
  EKF2_EV_QMIN:
    value: 0
    verdict: warn
    why: we stop the odometry ourselves when it is not to be trusted
  EKF2_EV_POS_X:
    value: 0.0
    why: our odometry is already that of the body's origin
  EKF2_EV_POS_Y:
    value: 0.0
    why: our odometry is already that of the body's origin
  EKF2_EV_POS_Z:
    value: 0.0
    why: our odometry is already that of the body's origin
  EKF2_HGT_REF:
    value: 0
    why: the barometer is the one height that outlasts both GPS and vision
  EKF2_GPS_CTRL:
    value: 7
    bits: 1  # position
    verdict: warn
    why: GPS, where there is any, brings a blind aircraft home. We switch it off in flight if it proves false
  EKF2_SENS_EN:
    value: 8191
    bits: 265
    since: [1, 18]
    why: GPS, vision and the barometer must be switched on
  EKF2_NOAID_TOUT:
    value: 10000000
    why: with neither GPS nor vision, we use these ten seconds to initialise again or to come down
  COM_OF_LOSS_T:
    value: 0.5
    accepts: [0.2, 0.5]
    why: if our setpoints stop, PX4's failsafe must take over promptly
  COM_OBL_RC_ACT:
    value: 0
    one_of: [0, 1, 3, 4, 5]
    why: losing Offboard must never cut the motors, or leave the throttle to an idle stick
  COM_RC_OVERRIDE:
    value: 3
    until: [1, 17]
    why: moving the sticks must take the aircraft out of Offboard
  MAN_OVERRIDE_SPD:
    value: 1.0
    accepts: [0.1, 3.0]
    since: [1, 18]
    why: moving the sticks must take the aircraft out of Offboard
  COM_GNSSLOSS_ACT:
    value: 0
    since: [1, 18]
    why: losing GPS is no failure while the cameras see
  COM_RCL_EXCEPT:
    value: 4
    bits: 4  # Offboard
    verdict: warn
    why: when a transmitter is lost, the team must stay in our hands, where the separation guard works
  NAV_RCL_ACT:
    value: 3
    one_of: [1, 3]  # Hold, Land
    verdict: warn
    why: Return would bring the aircraft home at one height, with nothing to keep them apart
  COM_LOW_BAT_ACT:
    value: 2
    verdict: warn
    why: PX4 should land on a flat battery even if this computer has failed
  GF_ACTION:
    value: 5
    one_of: [2, 5]  # Hold, Land
    verdict: warn
    why: PX4's own fence should stop the aircraft where it is
  GF_SOURCE:
    value: 0
    verdict: warn
    why: on raw GPS, PX4's fence takes a receiver that has lost its fix at its word
  MAV_FWDEXTSP:
    value: 1
    why: PX4 otherwise ignores our setpoints
