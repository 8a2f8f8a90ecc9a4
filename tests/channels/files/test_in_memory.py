"""Users' own arrays and samplers."""

import numpy as np
import pytest

from tests.channels.files.builders import assert_holds, cascade_of, links
from tts_irs.channels.files import check_channels, from_arrays
from tts_irs.channels.types import Cascaded, Links
from tts_irs.errors import InputError

TRUTH = links()


def test_arrays_are_copied():
    arrays = links()
    recording = from_arrays(**arrays)
    arrays["G"][:] = 0
    assert_holds(recording, TRUTH)


def test_tensors_with_gradients_and_lazy_conjugates():
    import torch

    tensors = {n: torch.tensor(a.conj(), requires_grad=True).conj() for n, a in TRUTH.items()}
    assert_holds(from_arrays(**tensors), TRUTH)


@pytest.mark.parametrize("wrap", [dict, lambda a: Links(**a), lambda a: tuple(a.values())])
def test_what_a_sampler_may_return(wrap):
    single = {name: array.astype(np.complex64) for name, array in TRUTH.items()}
    channels = check_channels(wrap(single))
    for name, array in single.items():
        np.testing.assert_array_equal(getattr(channels, name), array.astype(complex), strict=True)


def test_a_cascade_without_direct_link():
    channels = check_channels(Cascaded(cascade_of(TRUTH), None))
    np.testing.assert_array_equal(channels.cascade, cascade_of(TRUTH))
    np.testing.assert_array_equal(channels.h_d, np.zeros((5, 3, 4), complex), strict=True)


@pytest.mark.parametrize("check", [check_channels, lambda arrays: from_arrays(**arrays)])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hd": TRUTH["h_d"]}, "'hd' is not the name of a link"),
        ({"h_r": None}, "no variable named h_r"),
        ({"h_d": TRUTH["h_d"][:, :2]}, "3 users, but h_d .* 2 users"),
        ({"G": TRUTH["G"] * np.array([1, 1, np.nan, 1, 1])[:, None, None]}, "G has NaN in slot 2"),
        ({"G": [[1, 2], [3]]}, "G is not an array of numbers"),
        ({"G": "G.npy"}, "it is text"),
    ],
)
def test_bad_arrays(check, change, message):
    with pytest.raises(InputError, match=message):
        check(TRUTH | change)


def test_a_sampler_must_return_channels_in_standard_order():
    with pytest.raises(InputError, match="sizes disagree"):
        check_channels({name: array.T for name, array in TRUTH.items()})
    with pytest.raises(InputError, match="ndarray"):
        check_channels(TRUTH["G"])
