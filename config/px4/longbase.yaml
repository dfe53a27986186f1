# What Longbase needs of PX4's parameters. `init` writes them for QGroundControl, `check` reads them back,
# and the bench sets them. A value with a decimal point is one of PX4's floats.
# `check` accepts `value`, anything in `accepts: [lowest, highest]` or in `one_of`, and otherwise gives `verdict`.
version: 1
parameters:
  EKF2_EV_CTRL:
    value: 15
    why: PX4 must fuse our position, height, velocity and yaw when GPS is gone
  EKF2_EV_NOISE_MD:
    value: 0
    verdict: warn
    why: PX4 should weigh our odometry by the variances that come with it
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
    one_of: [1, 3, 5, 7, 9, 11, 13, 15]  # any with the bit for position
    why: the aircraft take off on GPS, before the cameras can see enough ground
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
    why: moving the sticks must take the aircraft out of Offboard
  MAV_FWDEXTSP:
    value: 1
    why: PX4 otherwise ignores our setpoints
