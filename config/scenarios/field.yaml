# Like the default flight, but it takes off on GPS, and has the flaws of a real one: in its sensors, its
# images, the air and the link.
version: 1
time_limit_s: 240

terrain: {structures_per_hectare: 10, sway_m: 0.12, cloud_shade: 0.45}
wind: {speed_m_s: 5, gust_m_s: 1.5, wobble_deg_s: 12}
camera:
  readout_time_s: 0.016
  exposure_swing: 0.3
  time_offset_s: 0.008
  mount_error_deg: 0.7
  stamp_jitter_s: 0.0005
  lost_share: 0.01
  focal_error_px: 1
  centre_error_px: 1
  k1_error: 0.002
  optics:
    exposure_s: 0.003
    softness_px: 0.7
    vignetting: 0.4
    gamma_spread: 0.18
    target_grey: 115
    shot_noise_grey: 4
    leg: true
imu:
  roll_pitch_yaw_deg: [180, 0, 0]
  scale_error: 0.003
  spikes_hz: 0.2
  vibration_m_s2: 1.7
  vibration_deg_s: 3
  gyro_floor_rad_s_rthz: 0.0005
  accel_floor_m_s2_rthz: 0.012
  rotor_swing_hz: 3
uwb: {noise_m: 0.04, bias_m: 0.3, wild_share: 0.005, missing_share: 0.11, wander_m: 0.05, pattern_m: 0.1}
link: {delay_s: 0.015, jitter_s: 0.01, loss: 0.02}

flight:
  limits: {climb_m_s: 4, descent_m_s: 3}
px4: {MPC_Z_VEL_MAX_UP: 5, MPC_Z_VEL_MAX_DN: 4}

steps:
  - {do: take_off, altitude_m: 25}
  - {do: form_up, angle_deg: 10}
  - {do: go_to, north_m: 40, altitude_m: 105}
  - {do: go_to, north_m: 90, east_m: 60, speed_m_s: 6}
  - {do: go_to, north_m: 0, east_m: 0, altitude_m: 25, speed_m_s: 6}
  - {do: land}

faults:
  - {kind: gps_loss, at_s: 23}
  - {kind: uwb_unplugged, at_s: 78, for_s: 1.2}
