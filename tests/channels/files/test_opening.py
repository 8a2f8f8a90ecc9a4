"""Standard names, layouts, containers and folders."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.channels.files.builders import (
    FORMATS,
    assert_holds,
    cascade_of,
    cell,
    everything,
    links,
    printed_layout,
    save,
)
from tts_irs.channels.files import EffectiveRecording, open_channels, open_for_inference, recording
from tts_irs.errors import InputError
from tts_irs.settings.layout import Layout

TRUTH = links()


@pytest.mark.parametrize("kind", FORMATS)
def test_standard_names_in_any_case_with_extras(tmp_path, kind):
    single = {name: array.astype(np.complex64) for name, array in TRUTH.items()}
    arrays = {name.swapcase(): array for name, array in single.items()} | {"snr": np.ones(2)}
    opened = open_channels(save(tmp_path, kind, arrays))
    assert_holds(opened, single)
    assert "S = 5, N = 7, M = 4, K = 3" in opened.description
    assert "h_r: H_R (5, 3, 7)" in opened.description
    assert "Ignored: snr" in opened.description


@pytest.mark.parametrize("sizes", [(3, 3, 3, 3), (5, 7, 1, 3), (1, 7, 1, 1), (5, 1, 1, 1)])
@pytest.mark.parametrize("kind", ["npz", "mat", "v73"])
def test_standard_axes_with_equal_sizes_or_dropped_ones(tmp_path, kind, sizes):
    assert_holds(open_channels(save(tmp_path, kind, links(*sizes))), links(*sizes))


def test_real_arrays_and_pairs(tmp_path):
    arrays = {name: np.stack([a.real, a.imag], -1) for name, a in TRUTH.items()}
    opened = open_channels(save(tmp_path, "npz", arrays | {"h_d": TRUTH["h_d"].real}))
    assert_holds(opened, TRUTH | {"h_d": TRUTH["h_d"].real})
    assert opened.description.count("not dB") == 1


def test_constant_g_is_not_copied_and_a_missing_direct_link_is_zero(tmp_path):
    opened = open_channels(save(tmp_path, "npz", {"G": TRUTH["G"][0], "h_r": TRUTH["h_r"]}))
    assert_holds(opened, {"G": TRUTH["G"][[0] * 5], "h_d": np.zeros((5, 3, 4))})
    assert everything(opened).G.strides[0] == 0
    assert "the same in every slot" in opened.description
    assert "no direct link" in opened.description


def test_a_single_slot(tmp_path):
    opened = open_channels(save(tmp_path, "mat", {name: a[0] for name, a in TRUTH.items()}))
    assert_holds(opened, {name: a[:1] for name, a in TRUTH.items()})


def test_another_order_is_read_only_when_it_is_the_only_one(tmp_path):
    reversed_axes = {name: array.T for name, array in TRUTH.items()}
    assert_holds(open_channels(save(tmp_path, "npz", reversed_axes)), TRUTH)
    del reversed_axes["h_d"]  # now nothing tells slots from elements
    with pytest.raises(InputError, match="allow 2 readings"):
        open_channels(save(tmp_path, "npz", reversed_axes))


def test_a_direct_link_under_another_name_is_not_dropped(tmp_path):
    path = save(tmp_path, "npz", {"G": TRUTH["G"], "h_r": TRUTH["h_r"], "hd": TRUTH["h_d"]})
    with pytest.raises(InputError, match="hd may be a direct link") as caught:
        open_channels(path)
    assert_holds(open_channels(path, printed_layout(caught.value)), TRUTH)
    assert not everything(open_channels(path, Layout(G="G", h_r="h_r"))).h_d.any()


def test_a_layout_wins_but_a_fallback_does_not(tmp_path):
    layout = Layout(h_r={"conjugate": True})
    path = save(tmp_path, "npz", TRUTH)
    assert_holds(open_channels(path, layout), TRUTH | {"h_r": TRUTH["h_r"].conj()})
    opened = open_channels(path, None, fallback=layout)
    assert_holds(opened, TRUTH)
    assert "not by the layout" in opened.description


def test_the_fallback_comes_before_a_reordering(tmp_path):
    layout = Layout(h_r={"axes": "nks", "conjugate": True})
    path = save(tmp_path, "npz", TRUTH | {"h_r": TRUTH["h_r"].T.conj()})
    assert_holds(open_channels(path, None, fallback=layout), TRUTH)


def test_effective_channels(tmp_path):
    h = TRUTH["h_d"] * [[1], [0], [1]]
    run_layout = Layout(G="A", h_r="B")
    path = save(tmp_path, "h5", {"h": h})
    opened = open_for_inference(path, fallback=run_layout)
    assert isinstance(opened, EffectiveRecording)
    np.testing.assert_array_equal(opened.h, h)
    with pytest.raises(InputError, match="only effective channels"):
        open_channels(path)
    one_slot = open_for_inference(save(tmp_path, "mat", {"h": h[0]}))
    np.testing.assert_array_equal(one_slot.h, h[:1])
    turned = save(tmp_path, "npz", {"h": h.T})
    np.testing.assert_array_equal(
        open_for_inference(turned, fallback=Layout(h={"axes": "mks"})).h, h
    )


def test_links_are_preferred_to_effective_channels(tmp_path):
    opened = open_for_inference(save(tmp_path, "npz", TRUTH | {"h": TRUTH["h_d"] * 2}))
    assert_holds(opened, TRUTH)
    assert "the links are used" in opened.description


def test_h_beside_g_is_not_taken_for_effective_channels(tmp_path):
    with pytest.raises(InputError, match="no variable named h_r"):
        open_for_inference(save(tmp_path, "npz", {"G": TRUTH["G"], "H": TRUTH["h_r"]}))


@pytest.mark.parametrize("kind", ["mat", "v73", "h5"])
def test_structs_and_groups(tmp_path, kind):
    assert_holds(open_channels(save(tmp_path, kind, {"data": TRUTH})), TRUTH)
    path = save(tmp_path, kind, {"a": links(seed=1), "b": {"c": TRUTH}})
    assert_holds(open_channels(path, Layout(G="b.c.G", h_r="b/c/h_r", h_d="/b/c/h_d")), TRUTH)
    with pytest.raises(InputError, match="no variable named G"):
        open_channels(path)


@pytest.mark.parametrize("kind", ["mat", "v73"])
def test_cells(tmp_path, kind):
    path = save(tmp_path, kind, {"A": cell(TRUTH["h_d"], TRUTH["G"], "note", TRUTH["h_r"])})
    opened = open_channels(path, Layout(G="A{2}", h_r="A{1,4}", h_d="A{1}"))
    assert_holds(opened, TRUTH)
    assert "Ignored: A{3}" in opened.description


@pytest.mark.parametrize("kind", ["mat", "v73"])
def test_a_cell_or_struct_for_each_user(tmp_path, kind):
    truth = links(slots=2, users=11)
    grid = np.empty((11, 2), object)
    users = np.empty((1, 11), [("direct", object)])
    for user in range(11):
        users["direct"][0, user] = truth["h_d"][:, user]
        for slot in range(2):
            grid[user, slot] = truth["h_r"][slot, user, :, None]
    path = save(tmp_path, kind, {"G": truth["G"], "R": grid, "users": users})
    layout = Layout(
        h_r={"name": "R{:,:}", "axes": "ksn"}, h_d={"name": "users(:).direct", "axes": "ksm"}
    )
    assert_holds(open_channels(path, layout), truth)


def test_cells_are_not_assumed_to_be_slots(tmp_path):
    truth = links(slots=3, users=3)
    per_user = {name: cell(*truth[name].swapaxes(0, 1)) for name in ("h_r", "h_d")}
    with pytest.raises(InputError, match="readings"):
        open_channels(save(tmp_path, "mat", truth | per_user))


def test_files_of_a_folder_are_joined_in_natural_order(tmp_path):
    for stem, slots in {"part10": [4], "part2": [2, 3], "part1": [0, 1]}.items():
        save(tmp_path, "mat", {name: a[slots].T for name, a in TRUTH.items()}, stem)
    (tmp_path / "._part1.mat").write_bytes(b"litter from macOS")
    opened = open_channels(tmp_path, Layout(G={"axes": "mns"}, h_r={"axes": "nks"}))
    assert_holds(opened, TRUTH)
    np.testing.assert_array_equal(opened.take(np.array([4, 0, 2, 4])).G, TRUTH["G"][[4, 0, 2, 4]])
    assert "part1.mat (2), part2.mat (2), part10.mat (1)" in opened.description


def test_one_file_a_slot_and_one_g_for_all(tmp_path):
    save(tmp_path, "npz", {"G": TRUTH["G"][0]}, "fixed")
    for slot in range(5):
        save(tmp_path, "npz", {n: TRUTH[n][slot] for n in ("h_r", "h_d")}, f"slot{slot}")
    assert_holds(open_channels(tmp_path), TRUTH | {"G": TRUTH["G"][[0] * 5]})


def test_files_that_use_one_name_for_different_links(tmp_path):
    for name, array in TRUTH.items():
        save(tmp_path, "mat", {"H": array}, name)
    layout = Layout(**{name: f"{name}.mat:H" for name in TRUTH})
    assert_holds(open_channels(tmp_path, layout), TRUTH)


def test_a_path_with_home_spaces_and_accents(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    save(tmp_path, "h5", TRUTH, "mes données")
    assert_holds(open_channels("~/mes données.h5"), TRUTH)


def test_the_fingerprint_follows_the_numbers_not_the_format(tmp_path, monkeypatch):
    original = open_channels(save(tmp_path, "npz", TRUTH)).fingerprint
    changed = links()
    changed["h_d"][4, 2, 3] += 1e-12
    assert open_channels(save(tmp_path, "npz", changed)).fingerprint != original
    monkeypatch.setattr(recording, "HOLD_BYTES", 0)
    monkeypatch.setattr("tts_irs.channels.types.CHUNK_BYTES", 2000)
    assert open_channels(save(tmp_path, "v73-gzip", TRUTH)).fingerprint == original


@pytest.mark.parametrize("cascaded", [False, True])
def test_silent_users(tmp_path, cascaded):
    arrays = links(users=4)
    arrays["h_d"][:] = 0
    arrays["h_r"][:, [0, 3]] = 0
    arrays["h_d"][4, 0, 1] = 1e-200  # user 0 is heard, once
    arrays["G"][:, 0] = 0
    arrays["h_r"][:, 1, 1:] = 0  # user 1 sees only an element that gets nothing
    if cascaded:
        arrays = {"cascade": cascade_of(arrays), "h_d": arrays["h_d"]}
    assert open_channels(save(tmp_path, "npz", arrays)).silent_users == (1, 3)


@pytest.mark.parametrize("kind", ["npy", "h5", "h5-gzip", "v73", "v73-gzip"])
def test_streaming_holds_nothing_and_serves_two_threads(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(recording, "HOLD_BYTES", 0)
    truth = links(slots=600)
    opened = open_channels(save(tmp_path, kind, truth))
    assert len(pickle.dumps(opened)) < truth["h_d"].nbytes / 10
    batches = np.random.default_rng(0).integers(600, size=(6, 40))
    with ThreadPoolExecutor(2) as pool:
        for slots, channels in zip(batches, pool.map(opened.take, batches), strict=True):
            np.testing.assert_array_equal(channels.h_r, truth["h_r"][slots])


def test_changing_a_batch_leaves_the_recording_alone(tmp_path):
    opened = open_channels(save(tmp_path, "npz", TRUTH))
    everything(opened).G[:] = 0
    assert_holds(opened, TRUTH)
    with pytest.raises(IndexError):
        opened.take(np.array([5]))
