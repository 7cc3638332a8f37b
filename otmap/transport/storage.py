"""Load a `.otmap` file. That never unpickles, or imports by path."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from otmap.devices import resolve_device, seeded
from otmap.errors import FileError, LimitError, OtmapError, PluginError
from otmap.limits import MAX_DIMENSIONS, MAX_PARAMETERS, check_limit
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.transport.finish import Finish
from otmap.transport.model import Model
from otmap.transport.networks import stored_network
from otmap.transport.preconditioner import Preconditioner
from otmap.transport.tensor_file import CURE, read_tensors
from otmap.transport.tensor_file import FORMAT_VERSION as FORMAT_VERSION
from otmap.transport.tensor_file import write_tensors as write_tensors
from otmap.transport.transport_map import TransportMap


def save(transport: TransportMap, path: str | PathLike[str]) -> None:
    transport.save(path)


def describe_map(transport: TransportMap) -> dict[str, Any]:
    """The JSON header of a map's file."""
    return transport.header()


def load(path: str | PathLike[str], device: str | torch.device = "cpu") -> TransportMap:
    """Read a map that `TransportMap.save` or `otmap fit` wrote."""
    target = resolve_device(device)
    tensors, header = read_tensors(path, "map")
    try:
        # On the meta device, a network of any declared size costs no memory.
        with torch.device("meta"):
            declared = _build(header).state_dict()
        size = sum(tensor.numel() for name, tensor in declared.items() if "network." in name)
        check_limit(f"Weights that {path} declares", size, MAX_PARAMETERS, CURE)
        if _shapes(declared) != _shapes(tensors):
            raise ValueError("its weights do not fit the network it declares")
        with seeded(0):
            transport = _build(header)
        transport.load_state_dict(tensors, assign=True)
    except (PluginError, LimitError):
        raise
    except (OtmapError, ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise FileError(f"{path} is not a valid otmap map ({error}). {CURE}") from error
    if target.type == "mps":
        transport.float()  # Apple's GPUs have no float64.
    return transport.requires_grad_(False).to(target)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def _build(header: dict[str, Any]) -> TransportMap:
    dim, columns = header["dim"], header["columns"]
    check_limit("Dimensions that the map file declares", dim, MAX_DIMENSIONS, CURE)
    if columns is not None and len(columns) != dim:
        raise ValueError("its column names do not fit its dimension")
    conditions = Conditions.from_json(header["conditions"])
    inverse = header["inverse_network"]
    model = Model(
        Preconditioner(dim, header["preconditioner_terms"]),
        stored_network(header["network"], dim, conditions.width),
        stored_network(inverse, dim, conditions.width) if inverse else None,
        # Version 1 has neither.
        *(Finish.from_outline(header.get(name, {})) for name in ("finish", "inverse_finish")),
    )
    coordinates = Coordinates(dim, header["transform"], header["scale"])
    transport = TransportMap(model, coordinates, conditions, columns, dict(header["info"]))
    transport.format_version = header["format_version"]
    return transport
