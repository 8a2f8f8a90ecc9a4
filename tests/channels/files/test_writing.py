"""Output files, read back by each format's own library."""

import resource
import weakref

import h5py
import numpy as np
import pytest
import scipy.io

from tests.channels.files.builders import assert_holds, links
from tts_irs.channels.files import check_output_path, open_channels, write_arrays, write_slots
from tts_irs.errors import InputError

each_ending = pytest.mark.parametrize("ending", [".npz", ".mat", ".h5"])


def load(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)
    with np.load(path) if path.suffix == ".npz" else h5py.File(path) as file:
        return {name: file[name][()] for name in file}


def in_chunks(arrays, size):
    for start in range(0, len(arrays["G"]), size):
        yield {name: array[start : start + size].copy() for name, array in arrays.items()}


@each_ending
def test_results_keep_names_shapes_and_numbers(tmp_path, ending):
    beamformers, prices = links(antennas=1)["h_d"], np.array([0.1, 0.2, 0.3])
    path = tmp_path / "new" / f"out{ending}"
    write_arrays(path, {"w": beamformers, "lambda": prices})
    loaded = load(path)
    np.testing.assert_array_equal(loaded["w"], beamformers, strict=True)
    expected = prices[:, None] if ending == ".mat" else prices
    np.testing.assert_array_equal(loaded["lambda"], expected, strict=True)
    assert list(path.parent.iterdir()) == [path]


@each_ending
@pytest.mark.parametrize("sizes", [(5, 7, 4, 3), (5, 5, 1, 1), (1, 1, 1, 1)])
def test_slots_come_back_through_the_reader(tmp_path, ending, sizes):
    truth = links(*sizes)
    write_slots(tmp_path / f"a{ending}", sizes[0], in_chunks(truth, 2))
    assert_holds(open_channels(tmp_path / f"a{ending}"), truth)


def test_hdf5_lets_go_of_chunks(tmp_path):
    seen = []

    def chunks():
        for chunk in in_chunks(links(slots=20), 1):
            assert sum(reference() is not None for reference in seen) <= 2
            seen.append(weakref.ref(chunk["G"]))
            yield chunk

    write_slots(tmp_path / "a.h5", 20, chunks())
    assert len(seen) == 20


@pytest.mark.parametrize(
    ("ending", "error", "message"),
    [(".mat", InputError, "2 GiB"), (".npz", InputError, "streams"), (".h5", OSError, "are free")],
)
def test_too_many_slots_are_refused_at_once(tmp_path, ending, error, message):
    with pytest.raises(error, match=message):
        write_slots(tmp_path / f"a{ending}", 10**15, in_chunks(links(), 2))
    assert not list(tmp_path.iterdir())


def test_the_mat_limit(tmp_path):
    with pytest.raises(InputError, match=r"w takes 2\.0 GiB"):
        write_arrays(tmp_path / "a.mat", {"w": np.broadcast_to(0j, (2**27,))})


@each_ending
@pytest.mark.parametrize("slots", [4, 6])
def test_a_wrong_count_of_slots_writes_nothing(tmp_path, ending, slots):
    with pytest.raises(ValueError, match="slot"):
        write_slots(tmp_path / f"a{ending}", slots, in_chunks(links(), 2))
    assert not list(tmp_path.iterdir())


@each_ending
def test_a_failed_write_keeps_the_old_file(tmp_path, ending):
    path = tmp_path / f"a{ending}"
    write_arrays(path, links())
    old, large = path.read_bytes(), links(slots=4000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limits[1]))  # acts like a full disk
    try:
        with pytest.raises(OSError, match=f"too large.*{path.name}"):
            write_slots(path, 4000, in_chunks(large, 500))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.csv", "must end in"), ("folder.npz", "is a folder"), ("file/a.npz", "is not a folder")],
)
def test_paths_that_cannot_be_written(tmp_path, name, message):
    (tmp_path / "folder.npz").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        check_output_path(tmp_path / name)
