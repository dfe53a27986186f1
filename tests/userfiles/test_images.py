from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from userfiles.errors import InputError
from userfiles.images import AS_GREY, decode

FORMS = [(".png", []), (".jpg", []), (".jpg", [cv2.IMWRITE_JPEG_PROGRESSIVE, 1]), (".bmp", [])]


def encoded(form):
    return cv2.imencode(form[0], np.zeros((24, 40), np.uint8), form[1])[1].tobytes()


def only(size):
    return lambda found: "" if found == size else f"is {found[0]}x{found[1]}"


@pytest.mark.parametrize("form", FORMS)
def test_the_size_is_judged_before_anything_is_decoded(form, monkeypatch):
    assert decode(encoded(form), Path("image"), AS_GREY, only((40, 24)), "").shape == (24, 40)
    monkeypatch.delattr(cv2, "imdecode")
    with pytest.raises(InputError, match="is 40x24"):
        decode(encoded(form), Path("image"), AS_GREY, only((24, 40)), "")


@given(st.sampled_from(FORMS), st.integers(0, 30))
def test_an_image_that_ends_in_its_header_is_refused(form, length):
    with pytest.raises(InputError):
        decode(encoded(form)[:length], Path("image"), AS_GREY, only((40, 24)), "")
