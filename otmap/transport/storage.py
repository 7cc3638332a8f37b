"""Load a `.otmap` file. That never unpickles, or imports by path."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from otmap._runtime.devices import resolve_device, usual_modes
from otmap._runtime.host import without_storage
from otmap._runtime.limits import MAX_COLUMNS, MAX_DIMENSIONS, MAX_PARAMETERS, check_limit
from otmap._runtime.randomness import seeded
from otmap.errors import FileError, LimitError, OtmapError, PluginError
from otmap.interfaces.cost import Cost
from otmap.interfaces.map import Map
from otmap.samples.conditions import Conditions
from otmap.samples.coordinates import Coordinates
from otmap.transport.batch_map import BatchMap
from otmap.transport.finish import Finish
from otmap.transport.model import CorrectionModel, Model
from otmap.transport.networks import stored_cost, stored_network
from otmap.transport.preconditioner import Preconditioner
from otmap.transport.provenance import BatchProvenance, Provenance
from otmap.transport.reduced import ReducedModel
from otmap.transport.tensor_file import CURE, own_copies, read_tensors
from otmap.transport.tensor_file import FORMAT_VERSION as FORMAT_VERSION
from otmap.transport.tensor_file import write_tensors as write_tensors
from otmap.transport.transport_map import TransportMap


def save(transport: TransportMap, path: str | PathLike[str]) -> None:
    transport.save(path)


def describe_map(transport: TransportMap) -> dict[str, Any]:
    """The JSON header of a map's file."""
    return transport.header()


@usual_modes()
def load(path: str | PathLike[str], device: str | torch.device = "cpu") -> Any:
    """Read a `TransportMap`, or the `BatchMap` that `correct` saved, from `path` onto `device`.

    Examples:
        >>> import otmap
        >>> otmap.run("gaussian", samples=300, eval_points=64).transport.save("square.otmap")
        >>> otmap.load("square.otmap").dim
        2
    """
    target = resolve_device(device)
    tensors, header = read_tensors(path, "map")
    transport = restore(tensors, header, str(path))
    if target.type == "mps":
        transport.float()  # Apple's GPUs have no float64.
    return transport.to(target)


@dataclass(frozen=True)
class Contents:
    """What a map's file would hold, as plain values that can pass between processes."""

    arrays: Mapping[str, np.ndarray]
    header: dict[str, Any]

    @classmethod
    def of(cls, transport: TransportMap) -> Self:
        arrays = {name: each.numpy() for name, each in own_copies(transport.state_dict()).items()}
        return cls(arrays, json.loads(json.dumps(transport.header())))

    def tensors(self) -> dict[str, Tensor]:
        return {name: torch.tensor(array) for name, array in self.arrays.items()}

    def restored(self, name: str) -> TransportMap:
        return restore(self.tensors(), self.header, name)


def restore(tensors: Mapping[str, Tensor], header: dict[str, Any], name: str) -> Any:
    """The map of a file's contents. `name` is the file's, for errors."""
    try:
        build = _build_batches if "batches" in header else _build
        # On the meta device, a network of any declared size costs no memory.
        with without_storage():
            outline = build(header)
        declared = outline.state_dict()
        size = sum(tensor.numel() for key, tensor in declared.items() if "network." in key)
        check_limit(f"Weights that {name} declares", size, MAX_PARAMETERS, CURE)
        if _shapes(declared) != _shapes(tensors):
            raise ValueError("its weights do not fit the network it declares")
        networks = [module for module in outline.modules() if isinstance(module, Map)]
        with seeded(0, private=not any(each.uses_global_generator for each in networks)):
            transport = build(header)
        transport.load_state_dict(tensors, assign=True)
    except (PluginError, LimitError):
        raise
    except (OtmapError, ValueError, TypeError, KeyError, AttributeError, RuntimeError) as error:
        raise FileError(f"{name} is not a valid otmap map ({error}). {CURE}") from error
    return transport.requires_grad_(False)


def _shapes(tensors: Mapping[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}


def _build(header: dict[str, Any]) -> TransportMap:
    dim, columns = header["dim"], header["columns"]
    check_limit("Dimensions that the map file declares", dim, MAX_COLUMNS, CURE)
    if columns is not None and len(columns) != dim:
        raise ValueError("its column names do not fit its dimension")
    conditions = Conditions.from_json(header["conditions"])
    cost = stored_cost(header.get("cost"))
    model = _build_model(header, dim, conditions.width, cost)
    coordinates = Coordinates(dim, header["transform"], header["scale"], columns, cost)
    transport = TransportMap(model, coordinates, conditions, columns, dict(header["info"]))
    transport.format_version = header["format_version"]
    if "provenance" in header:
        transport.provenance = Provenance.from_json(header["provenance"])
    if not header.get("knows_spillover"):  # version 1 was fitted on uncompensated FCS values
        transport.reading = {**transport.reading, "compensate": False}
    return transport


def _build_model(outline: dict[str, Any], dim: int, condition_dim: int, cost: Cost) -> Model:
    # Version 1 has neither.
    steps = [Finish.from_outline(outline.get(name, {})) for name in ("finish", "inverse_finish")]
    if "components" in outline:
        inner = _build_model(outline["in_components"], outline["components"], condition_dim, cost)
        return ReducedModel(inner, dim, *steps)
    check_limit("Dimensions that the map file declares", dim, MAX_DIMENSIONS, CURE)
    network = stored_network(outline["network"], dim, condition_dim, cost)
    if "refinement" in outline:
        inner = outline["refinement"]
        return CorrectionModel(network, inner and _build_model(inner, dim, 0, cost), steps[0])
    inverse = outline["inverse_network"]
    return Model(
        Preconditioner(dim, outline["preconditioner_terms"]),
        network,
        stored_network(inverse, dim, condition_dim, cost) if inverse else None,
        *steps,
    )


def _build_batches(header: dict[str, Any]) -> BatchMap:
    rows = header["anchor_rows"]
    anchor = (
        torch.zeros(rows, header.get("components") or header["dim"]),
        torch.zeros(rows, dtype=torch.long),
    )
    batches = BatchMap(*anchor, header["columns"], header["reference"], dict(header["info"]))
    batches.dim = header["dim"]
    batches.provenance = BatchProvenance.from_json(header.get("provenance", header["info"]))
    if width := batches.provenance.covariates.width:
        batches.anchor_covariates = torch.zeros(rows, width)
    for name, own in header["batches"].items():
        batches.add(name, _build(own))
    return batches
