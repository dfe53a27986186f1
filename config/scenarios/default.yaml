# With no GPS at any time: take off, form up, climb to 105 m while the baseline widens, fly a leg, come home.
version: 1
time_limit_s: 240

flight:
  limits: {climb_m_s: 4, descent_m_s: 3}
  take_off_place: {latitude_deg: 47.397742, longitude_deg: 8.545594, altitude_m: 488}
px4: {MPC_Z_VEL_MAX_UP: 5, MPC_Z_VEL_MAX_DN: 4}

steps:
  - {do: take_off, altitude_m: 25}
  - {do: form_up, angle_deg: 10}
  - {do: go_to, north_m: 40, altitude_m: 105}
  - {do: go_to, north_m: 90, east_m: 60, speed_m_s: 6}
  - {do: go_to, north_m: 0, east_m: 0, altitude_m: 25, speed_m_s: 6}
  - {do: return_home}

faults:
  - {kind: gps_loss}
