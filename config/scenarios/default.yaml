# Take off on GPS, form up, lose GPS, climb to 105 m while the baseline widens, fly a leg, come back, land.
version: 1
time_limit_s: 240

flight:
  limits: {climb_m_s: 4, descent_m_s: 3}
px4: {MPC_Z_VEL_MAX_UP: 5, MPC_Z_VEL_MAX_DN: 4}

steps:
  - {do: take_off, altitude_m: 25}
  - {do: form_up, angle_deg: 10}
  - {do: hold, duration_s: 9}  # while PX4 lets go of GPS
  - {do: go_to, north_m: 40, altitude_m: 105}
  - {do: go_to, north_m: 90, east_m: 60, speed_m_s: 6}
  - {do: go_to, north_m: 0, east_m: 0, altitude_m: 25, speed_m_s: 6}
  - {do: land}

faults:
  - {kind: gps_loss, at_s: 23}
