# The default flight with the sensors that people really have, in more wind and over a poorer link.
version: 1
time_limit_s: 240

wind: {speed_m_s: 5, gust_m_s: 1.5}
camera: {readout_time_s: 0.016, exposure_swing: 0.3, time_offset_s: 0.008, mount_error_deg: 0.7}
imu: {roll_pitch_yaw_deg: [180, 0, 0], vibration_m_s2: 0.8, spikes_hz: 0.2}
uwb: {noise_m: 0.04, bias_m: 0.3, wild_share: 0.005, missing_share: 0.11}
link: {delay_s: 0.015, jitter_s: 0.01, loss: 0.02}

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
  - {kind: uwb_unplugged, at_s: 78, for_s: 1.2}
