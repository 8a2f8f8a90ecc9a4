"""Tells a file's format, and lists its variables."""

import zipfile
from pathlib import Path

from tts_irs.channels.files.formats.matlab import list_mat
from tts_irs.channels.files.formats.npy import list_npy, list_npz
from tts_irs.channels.files.formats.variable import Variable, held
from tts_irs.errors import InputError
from tts_irs.settings.csv_text import read_table

_CSV_ENDINGS = (".csv", ".tsv")
_PICKLE_ENDINGS = (".pkl", ".pickle", ".pkl.gz", ".pickle.gz")
# A folder is read for the first of these groups that it has: beside arrays, a .pt or a .csv is
# more often a model or a log. Pickles are opened only to say how to convert them.
ENDINGS = (
    (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf"),
    (".pt", ".pth", *_CSV_ENDINGS),
    _PICKLE_ENDINGS,
)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_OLD_TORCH_SIGNATURE = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"


def list_file(file: Path) -> list[Variable]:
    """The first bytes decide the format, since a .mat may be any of several."""
    if file.exists() and not file.is_file():
        raise InputError(f"{file} is not a regular file.")
    with file.open("rb") as stream:
        start = stream.read(4096)
    ending = file.suffix.lower()
    if _is_pytorch(file, start):
        from tts_irs.channels.files.formats.pytorch import list_pt  # torch is slow to import

        return list_pt(file)
    if start.startswith(b"PK") and ending not in _CSV_ENDINGS:
        return list_npz(file)
    if start.startswith(b"\x93NUMPY"):
        return list_npy(file)
    if any(start.startswith(_HDF5_SIGNATURE, at) for at in (0, 512, 1024, 2048)):
        from tts_irs.channels.files.formats.hdf5 import list_hdf5  # and so is h5py

        return list_hdf5(file, matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") or start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return list_mat(file)
    if not start:
        raise InputError(f"{file} is empty.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{file} is a Git LFS pointer, not the data. Run 'git lfs pull'.")
    if ending in _CSV_ENDINGS:
        return [_matrix(file)]
    is_pickle = file.name.lower().endswith(_PICKLE_ENDINGS)
    if is_pickle or (start[0] == 0x80 and start[1:2] in b"\2\3\4\5"):
        also, opener = ("gzip, ", "gzip.open") if ending == ".gz" else ("", "open")
        raise InputError(
            f"{file} is a pickle, which can run code and so is never opened. If you trust it and "
            f"it holds a dict of arrays, convert it in Python:\n  import {also}pickle, numpy; "
            f"numpy.savez('channels.npz', **pickle.load({opener}({str(file)!r}, 'rb')))"
        )
    hint = " In MATLAB or Octave, save it with -v7." if ending == ".mat" else ""
    raise InputError(
        f"{file} is not a NumPy, HDF5, MAT (v5 to v7.3), PyTorch or .csv file, or is damaged.{hint}"
    )


def _is_pytorch(file: Path, start: bytes) -> bool:
    if not start.startswith(b"PK"):
        return start.startswith(b"\x80") and _OLD_TORCH_SIGNATURE in start[:32]
    with zipfile.ZipFile(file) as zipped:
        return any(name.endswith("/data.pkl") for name in zipped.namelist())


def _matrix(file: Path) -> Variable:
    """A table that is not numbers matters only if it is named as a channel."""
    try:
        return held(file.stem, read_table(file).values, file, matlab=True)
    except InputError as error:
        return Variable(name=file.stem, file=file, problem=f"no table of numbers ({error})")
