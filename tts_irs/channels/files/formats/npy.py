"""The variables of .npy and .npz files, from their headers. Nothing is unpickled."""

import math
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from tts_irs.channels.files.formats.variable import Mapped, OnDisk, Variable, is_real, type_problem


@dataclass(kw_only=True, eq=False)
class _Member(OnDisk):
    member: str

    def load(self) -> np.ndarray:
        with self._reading(), zipfile.ZipFile(self.file) as zipped, zipped.open(self.member) as f:
            return npy.read_array(f, allow_pickle=False)


def list_npy(file: Path) -> list[Variable]:
    with file.open("rb") as stream:
        facts, fortran_order, dtype = _header(stream, file.stat().st_size)
        offset = stream.tell()
    _advise_on_pickle(facts, dtype, file)
    return [
        Mapped(
            name=file.stem,
            file=file,
            dtype=dtype,
            offset=offset,
            fortran_order=fortran_order,
            **facts,
        )
    ]


def list_npz(file: Path) -> list[Variable]:
    variables: list[Variable] = []
    with zipfile.ZipFile(file) as zipped:
        for info in zipped.infolist():
            name = info.filename.removesuffix(".npy")
            if name == info.filename:
                variables.append(Variable(name=name, file=file, problem="not a NumPy array"))
                continue
            with zipped.open(info) as stream:
                facts, _, dtype = _header(stream, info.file_size)
            _advise_on_pickle(facts, dtype, file, f"[{name!r}]")
            variables.append(_Member(name=name, file=file, member=info.filename, **facts))
    return variables


def _advise_on_pickle(facts: dict[str, Any], dtype: np.dtype, file: Path, member: str = "") -> None:
    if dtype.hasobject and not facts["shape"]:
        facts["problem"] = (
            "a pickled dict or other object, which is never unpickled. If you trust it, convert it "
            "with numpy.savez('channels.npz', "
            f"**numpy.load({str(file)!r}, allow_pickle=True){member}.item())"
        )


def _header(stream: IO[bytes], length: int) -> tuple[dict[str, Any], bool, np.dtype]:
    major, _ = npy.read_magic(stream)
    read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, fortran_order, dtype = read(stream)
    problem = type_problem(dtype)
    if problem is None and stream.tell() + math.prod(shape) * dtype.itemsize > length:
        raise EOFError(f"an array of shape {shape} has only {length} bytes")
    return {"shape": shape, "real": is_real(dtype), "problem": problem}, fortran_order, dtype
