"""A save that fails loses nothing, and a file that is not an intact fit is refused."""

import errno
import io
import os
import pickle
import stat
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_plr import CPCResult, fit, fit_mixture

GROUPS = np.arange(60) % 2
X = np.random.default_rng(0).normal(size=(60, 2)) * [3, 1] + 20 * GROUPS[:, None]
FIXTURES = Path(__file__).parents[1] / "fixtures"
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and pipes")


@pytest.fixture(scope="module")
def result():
    return fit(X, GROUPS, family="normal")


@pytest.fixture(scope="module")
def mixture():
    return fit_mixture(X, 2, family="normal", n_starts=1)


def bytes_of(result):
    result.save(buffer := io.BytesIO())
    return buffer.getvalue()


def raising(error):
    def function(*_):
        raise error

    return function


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "The disk is full"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("kind", ["result", "mixture"])
def test_a_failed_save_changes_nothing(kind, step, error, request, tmp_path, monkeypatch):
    fitted, old = request.getfixturevalue(kind), tmp_path / "old.pt"
    old.write_bytes(b"old")
    monkeypatch.setattr(os, step, raising(error))
    for path in (old, tmp_path / "new.pt"):
        with pytest.raises(type(error)):
            fitted.save(path)
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_bytes() == b"old"


@on_posix
def test_saving_follows_a_link_and_keeps_the_mode(result, tmp_path):
    target, link, new = (tmp_path / name for name in ("target", "link", "new"))
    target.touch()
    usual_mode = target.stat().st_mode
    target.chmod(0o640)
    link.symlink_to("target")
    result.save(link)
    result.save(str(new))
    assert link.is_symlink()
    assert (stat.S_IMODE(target.stat().st_mode), new.stat().st_mode) == (0o640, usual_mode)
    assert str(CPCResult.load(target)) == str(result)
    assert len(list(tmp_path.iterdir())) == 3


@on_posix
def test_a_pipe_stays_a_pipe(result, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        result.save(pipe)
        assert str(CPCResult.load(reader)) == str(result)
    assert pipe.is_fifo()


def test_a_file_that_cannot_be_replaced_is_written_in_place(result, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", raising(OSError(errno.EBUSY, "It is a mount point")))
    result.save(path := tmp_path / "fit.pt")
    assert str(CPCResult.load(path)) == str(result)
    assert list(tmp_path.iterdir()) == [path]


def test_an_open_file_is_used_from_its_position(result):
    file = io.BytesIO()
    file.write(b"header")
    result.save(file)
    file.seek(6)
    assert str(CPCResult.load(file)) == str(result)


@pytest.mark.parametrize("name", ["result_v1.pt", "mixture_v1.pt"])
def test_no_flipped_bit_changes_what_is_loaded(name):
    content, n_refused = (FIXTURES / name).read_bytes(), 0
    right = bytes_of(CPCResult.load(FIXTURES / name))
    directory = content.index(b"PK\x01\x02")
    for place in [*range(0, directory, 37), *range(directory, directory + 150)]:
        damaged = bytearray(content)
        damaged[place] ^= 0x10
        try:
            loaded = CPCResult.load(io.BytesIO(damaged))
        except ValueError as error:
            n_refused += "damaged" in str(error)
        else:  # The bit was in padding, or in a date.
            assert bytes_of(loaded) == right, place
    assert n_refused > 50


def test_foreign_and_cut_files_are_refused(result):
    np.savez(arrays := io.BytesIO(), x=X)
    torch.save(torch.nn.Linear(1, 1), module := io.BytesIO())
    foreign = [b"", b"a,b\n1,2\n", pickle.dumps(result), arrays.getvalue(), module.getvalue()]
    for content in [*foreign, bytes_of(result)[:-100]]:
        with pytest.raises(ValueError, match=r"not a saved fit.*CPCResult\.save"):
            CPCResult.load(io.BytesIO(content))


def test_other_faults_are_not_blamed_on_the_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        CPCResult.load(tmp_path / "absent.pt")
    with pytest.raises(RuntimeError, match="device"):
        CPCResult.load(FIXTURES / "result_v1.pt", device="abacus")


def test_a_file_without_checksums_loads(result):
    torch.serialization.set_crc32_options(False)
    try:
        content = bytes_of(result)
    finally:
        torch.serialization.set_crc32_options(True)
    assert str(CPCResult.load(io.BytesIO(content))) == str(result)
