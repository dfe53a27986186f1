import functools
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.link.slam_codec import VERSION, decode, encode
from onboard.link.wire import Malformed
from onboard.slam.rehearsal import rehearse
from onboard.slam.settings import PRESETS

# How far a value may move on the wire: (absolute, relative). The rest are floats of 32 bits or more.
TOLERANCES = {
    "rays": (6e-5, 0),
    "sigmas": (0, 0.03),
    "doubt": (1e-4, 0.03),
    "position": (0.02, 0),
    "origin": (0.01, 0),
    "ground_W": (0.02, 0),
    "axes": (1e-7, 1e-3),
    "targets": (1e-7, 1e-3),
}


@functools.cache
def real_messages():
    """The last message of each kind that a flight sends."""
    latest = {}

    def keep(message):
        latest[type(message), type(getattr(message, "content", None))] = message
        return message

    for settings in PRESETS.values():
        rehearse(settings, keep)
    return list(latest.values())


def leaves(value, name=""):
    if is_dataclass(value):
        return [leaf for field in fields(value) for leaf in leaves(getattr(value, field.name), field.name)]
    if isinstance(value, list | tuple):
        return [leaf for each in value for leaf in leaves(each, name)]
    return [] if value is None else [(name, np.asarray(value))]


def test_every_kind_of_message_comes_through_within_its_quantisation():
    assert len(real_messages()) == 6
    for message in real_messages():
        for (name, sent), (_, received) in zip(leaves(message), leaves(decode(encode(message))), strict=True):
            absolute, relative = TOLERANCES.get(name, (1e-9, 1e-6) if sent.dtype.kind in "fc" else (0, 0))
            np.testing.assert_allclose(received, sent, rtol=relative, atol=absolute, err_msg=name)


@given(st.integers(0, 5), st.floats(0, 1, exclude_max=True))
def test_a_message_cut_short_or_run_on_is_refused(kind, share):
    data = encode(real_messages()[kind])
    for damaged in (data[: int(share * len(data))], data + b"\0"):
        with pytest.raises(Malformed):
            decode(damaged)


def test_another_version_is_refused():
    with pytest.raises(Malformed, match="version"):
        decode(bytes([VERSION + 1]) + encode(real_messages()[0])[1:])


@given(st.integers(0, 5), st.integers(0, 340), st.binary(min_size=1, max_size=8) | st.just(b"\xff" * 8))
def test_a_damaged_message_is_refused_or_else_finite(kind, place, damage):
    data = bytearray(encode(real_messages()[kind]))
    data[place : place + len(damage)] = damage
    try:
        message = decode(bytes(data))
    except Malformed:
        return
    assert all(np.isfinite(value).all() for _, value in leaves(message))
