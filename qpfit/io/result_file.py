"""The result file: plain data and arrays in a versioned NumPy archive, without pickles. See docs/model-file.md."""

import json
import zipfile
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from qpfit.errors import InputError
from qpfit.io.model_format import Built, PlainData
from qpfit.numerics.arrays import Array
from qpfit.version import __version__

NAME, FORMAT, VERSION = "result.npz", "qpfit-result", 2  # version 2 only adds systems
LONG = 16  # a list of this many numbers is stored as an array


class _Packer:
    """A store that lays arrays end to end. Refits share many, which are stored once."""

    def __init__(self) -> None:
        self.starts: dict[bytes, int] = {}
        self.size = 0

    def packed(self, item: Any) -> Any:
        """Store the item's arrays and long lists of floats, and return it with offsets and shapes for them."""
        if isinstance(item, dict):
            return {key: self.packed(value) for key, value in item.items()}
        if isinstance(item, list | tuple):
            is_numbers = len(item) >= LONG and type(item[0]) is float
            return self.packed(np.array(item)) if is_numbers else [self.packed(value) for value in item]
        if not isinstance(item, np.ndarray):
            return item.item() if isinstance(item, np.generic) else item
        if (content := item.astype("<f8").tobytes()) not in self.starts:
            self.starts[content], self.size = self.size, self.size + item.size
        return {"array_at": self.starts[content], "shape": item.shape}


def encode(content: PlainData) -> bytes:
    """Return the bytes of a result file: an uncompressed npz archive of one JSON text and one array of numbers."""
    packer, buffer = _Packer(), BytesIO()
    head = {"format": FORMAT, "version": VERSION, "written_by": f"qpfit {__version__}"}
    text = json.dumps(head | {"result": packer.packed(content)})
    numbers = np.frombuffer(b"".join(packer.starts), "<f8")
    np.savez(buffer, text=np.frombuffer(text.encode(), np.uint8), numbers=numbers)
    return buffer.getvalue()


def _unpacked(item: Any, numbers: Array) -> Any:
    """Return the item with each offset and shape replaced by its array, from `numbers`."""
    if isinstance(item, list):
        return [_unpacked(value, numbers) for value in item]
    if not isinstance(item, dict):
        return item
    if item.keys() == {"array_at", "shape"}:
        return numbers[item["array_at"] :][: int(np.prod(item["shape"]))].reshape(item["shape"]).copy()
    return {key: _unpacked(value, numbers) for key, value in item.items()}


def read(path: Path, build: Callable[[PlainData], Built]) -> Built:
    """Read a result file, and `build` from its content. Whatever fails in `build` is reported as damage."""
    try:
        with zipfile.ZipFile(path) as archive:
            # Nothing is compressed, so no member can ask for more memory than the file's size.
            if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                raise ValueError("it has been compressed")
            text, numbers = (
                _member(archive.read(f"{name}.npy"), kind) for name, kind in (("text", "u1"), ("numbers", "<f8"))
            )
        document = json.loads(text.tobytes())
        if document["format"] != FORMAT:
            raise ValueError(f'it lacks "format": "{FORMAT}"')
        if (version := document["version"]) not in range(1, VERSION + 1):
            raise InputError(
                f"{path} has format version {version!r}, and this qpfit reads versions 1 to {VERSION}; upgrade qpfit"
            )
        return build(_unpacked(document["result"], numbers))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except Exception as error:  # the archive's and the model's readers raise a dozen kinds
        reason = f"it has no entry {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {reason}") from error


def _member(content: bytes, kind: str) -> Array:
    """Return the data of an npy file as a flat array of the dtype `kind`, whatever its header claims."""
    stream = BytesIO(content)
    np.lib.format.read_magic(stream)
    np.lib.format.read_array_header_1_0(stream)
    return np.frombuffer(content, kind, offset=stream.tell())
