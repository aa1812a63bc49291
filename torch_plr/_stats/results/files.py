"""Write a saved fit so that a failure loses nothing, and read one only if it is intact."""

import errno
import io
import os
import secrets
import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import torch

File = str | os.PathLike[str] | IO[bytes]

# With these errors a file may still be written, though not replaced: its folder is read-only or
# another user's, it is mounted by itself, or its name leaves no room for a suffix.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.ENAMETOOLONG)
_MARK_OF_A_FOLDER = 0x10  # Among the attributes of a zip archive's member.


def write(state: dict[str, Any], file: File) -> None:
    """Save `state` in torch's format. A named file is replaced in one step wherever it can be."""
    if not isinstance(file, str | os.PathLike):
        torch.save(state, file)
        return
    buffer, path = io.BytesIO(), Path(file)
    torch.save(state, buffer)
    target = Path(os.path.realpath(path))
    # A pipe or a device must stay what it is, and a read-only file must refuse.
    if not path.exists() or (target.is_file() and os.access(target, os.W_OK)):
        try:
            _replace(target, buffer.getvalue())
            return
        except OSError as error:
            if error.errno not in _CANNOT_REPLACE:
                raise
    path.write_bytes(buffer.getvalue())


def _replace(path: Path, content: bytes) -> None:
    """Write a file beside `path`, with the permissions of any that is there, and then rename it."""
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                _copy_permissions(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # Or a crash could leave the new name on an empty file.
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(source: Path, target: Path) -> None:
    """Copy the group, owner and mode, as far as this user and this file system allow."""
    status = source.stat()
    with suppress(OSError, AttributeError):  # Windows has no `chown`.
        os.chown(target, -1, status.st_gid)
        os.chown(target, status.st_uid, -1)
    with suppress(OSError):
        shutil.copymode(source, target)


def read(file: File, device: torch.device | str) -> Any:
    """Load what `write` saved onto `device`, after checking it against its checksums."""
    content = Path(file).read_bytes() if isinstance(file, str | os.PathLike) else file.read()
    torch.empty(0, device=device)  # A device that is absent must not be blamed on the file.
    try:
        _check_archive(content)
        return torch.load(io.BytesIO(content), map_location=device, weights_only=True, mmap=False)
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # Bad bytes raise errors of a dozen types.
        raise ValueError(
            "This file is damaged, or is not a saved fit. Load an intact copy of a file that "
            "CPCResult.save wrote."
        ) from error


def _check_archive(content: bytes) -> None:
    """Raise unless this zip archive matches its CRCs, which torch writes but never reads."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            if member.external_attr & _MARK_OF_A_FOLDER:  # torch would leave its tensor unset.
                raise zipfile.BadZipFile(f"{member.filename} is marked as a folder.")
            if member.CRC:  # It is 0 after `torch.serialization.set_crc32_options(False)`.
                archive.read(member)
