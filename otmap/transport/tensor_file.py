"""The container of maps and checkpoints: safetensors, with a JSON header and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from otmap._runtime.limits import MAX_MAP_FILE_BYTES, check_limit
from otmap._version import __version__
from otmap.errors import FileError
from otmap.io.output.atomic import atomic_output

FORMAT_VERSION = 2
#: What the header of every map starts with. Version 1 lacks the last key: see `storage`.
MAP_FORMAT = {
    "format_version": FORMAT_VERSION,
    "otmap_version": __version__,
    "knows_spillover": True,
}
CURE = "Copy it again, or fit the map anew."


def write_tensors(
    path: str | PathLike[str], tensors: Mapping[str, Tensor], header: dict[str, Any]
) -> None:
    """Write tensors, a JSON header, and a checksum of both."""
    copies = own_copies(tensors)
    signed = header | {"sha256": checksum(copies, header)}
    with atomic_output(path, lambda new: safetensors.safe_open(new, "pt").keys()) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, {"otmap": json.dumps(signed)}))


def own_copies(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The tensors as a file would give them back: contiguous, on the host, and sharing nothing."""
    return {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }


def read_tensors(path: str | PathLike[str], what: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The counterpart of `write_tensors`; `what` names the kind of file in errors."""
    if not Path(path).is_file():
        raise FileError(f"There is no {what} file at {path}. Check the path.")
    check_limit(f"Bytes in {path}", Path(path).stat().st_size, MAX_MAP_FILE_BYTES, CURE)
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["otmap"])
            version = header["format_version"]
            if version > FORMAT_VERSION:
                raise FileError(
                    f"{path} has format version {version}, and this otmap reads up to "
                    f"{FORMAT_VERSION}. Upgrade otmap."
                )
            # Copies, so that the map outlives any later change to its file.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error}. Check its permissions.") from error
    except (safetensors.SafetensorError, ValueError, TypeError, KeyError, RuntimeError) as error:
        raise FileError(
            f"{path} is truncated or damaged, or is not an otmap {what}. {CURE}"
        ) from error
    if header.pop("sha256", None) != checksum(tensors, header):
        raise FileError(f"{path} is damaged: its checksum does not match. {CURE}")
    return tensors, header


def checksum(tensors: Mapping[str, Tensor], header: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(header).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
