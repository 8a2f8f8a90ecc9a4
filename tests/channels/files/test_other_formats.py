"""PyTorch files, CSV, pickles, and what a folder skips."""

import gzip
import pickle
import re

import numpy as np
import pytest
import torch

from tests.channels.files.builders import assert_holds, links, save
from tests.channels.files.test_bad_input import Marks
from tts_irs.channels.files import open_channels
from tts_irs.errors import InputError
from tts_irs.settings.csv_text import read_table

TRUTH = links()


@pytest.mark.parametrize("zipped", [True, False])
def test_tensors(tmp_path, zipped):
    tensors = {n: torch.tensor(a.conj(), requires_grad=True).conj() for n, a in TRUTH.items()}
    content = {"channels": tensors, "note": "hi", "seeds": [1, 2]}
    torch.save(content, tmp_path / "a.pt", _use_new_zipfile_serialization=zipped)
    assert_holds(open_channels(tmp_path / "a.pt"), TRUTH)


def test_nothing_in_a_pt_or_a_pickle_is_run(tmp_path):
    content = {"G": Marks(tmp_path / "unpickled")}
    torch.save(content, tmp_path / "a.pt")
    (tmp_path / "a.dat").write_bytes(pickle.dumps(content))
    for name, message in (("a.pt", "other than tensors"), ("a.dat", "is a pickle")):
        with pytest.raises(InputError, match=message):
            open_channels(tmp_path / name)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("name", ["a.pkl", "a.pkl.gz", "a.npy", "a.npz"])
def test_the_line_that_converts_a_pickle_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with (gzip.open if name.endswith("gz") else open)(name, "wb") as file:
        if "pkl" in name:
            pickle.dump(TRUTH, file)
        else:
            np.save(file, TRUTH) if name == "a.npy" else np.savez(file, data=TRUTH)
    with pytest.raises(InputError, match="pickle") as caught:
        open_channels(tmp_path)
    exec(re.search(r"(import |numpy\.savez).*", str(caught.value))[0], {"numpy": np})
    assert_holds(open_channels("channels.npz"), TRUTH)


def test_a_folder_of_csv_files(tmp_path):
    for name, array in TRUTH.items():
        np.savetxt(tmp_path / f"{name}.csv", array[0], delimiter=",")
    (tmp_path / "notes.csv").write_text("who,what\nme,this")
    assert_holds(open_channels(tmp_path), {name: array[:1] for name, array in TRUTH.items()})
    (tmp_path / "h_d.csv").write_text("1,2\n3,x")
    with pytest.raises(InputError, match=r"h_d cannot be a channel.*line 2: 'x'"):
        open_channels(tmp_path)


def test_the_numbers_that_pandas_puts_over_real_columns_are_no_slot(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("0,1,2\n0.5,-1e-05,2.0")
    assert read_table(path).values.tolist() == [[0.5, -1e-5, 2]]
    path.write_text("0,1,2\n3,-4,5")
    assert len(read_table(path).values) == 2


def test_a_table_keeps_the_headings_of_its_numbers(tmp_path):
    (tmp_path / "a.csv").write_text("5 GHz\nstate,phase,gain,remark\noff,0,-5,checked\non,92,-4,")
    values, header, _ = read_table(tmp_path / "a.csv")
    assert (values.tolist(), header) == ([[0, -5], [92, -4]], ["phase", "gain"])


def test_skipped_files_are_named(tmp_path):
    save(tmp_path, "npz", TRUTH)
    (tmp_path / "more").mkdir()
    for name in ("G.csv", "model.pt", ".hidden"):
        (tmp_path / name).write_text("1")
    assert open_channels(tmp_path).description.endswith("folder: G.csv, model.pt, more/")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-5.2,0\n-4.8,92",
        "States at 5 GHz\r\n\r\ngain (dB);phase (°);\r\n-5,2;0;\r\n;;\r\n-4,8;92;\r\n",
        'sep=,\n"-5,2","0"\n"-4,8","92"',
        "state\tgain\tphase\noff\t-5.2\t0\non\t–4.8\t9.2E+01",
        "# saved by NumPy\n  -5.2   0\n  -4.8  92\n",
        ",0,1\n0,-5.2,0\n1,-4.8,92\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv").values, [[-5.2, 0], [-4.8, 92]])


@pytest.mark.parametrize(
    "text", ["1.5-2i,3", " (1.5+-2j), (3+0j)", "1,5 - 2i;3", "0,1\n(1.5-2j),(3+0j)"]
)
def test_complex_numbers_in_tables(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    np.testing.assert_array_equal(read_table(tmp_path / "a.csv").values, [[1.5 - 2j, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3", "line 1"),
        ("1,2\n3\n4,5", "line 2 has 1 values"),
        ("1,o\n3,4", "line 1: 'o'"),
        ("1,,2\n3,4,5", "line 1: ''"),
        ("1,2\nnan,4", "line 2: 'nan'"),
        ("1,5;2\n1.500;2", "not both"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!'"),
        ("a,b\n,0\n3,4", "line 2: ''"),
        ("1dB,2dB\n3,4", "line 1: '1dB'"),
        ("a,b\n", "no numbers"),
    ],
)
def test_tables_that_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv")
