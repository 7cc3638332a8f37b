"""Write a map as ONNX, with its transform and preconditioning inside."""

import copy
import json
import logging
from collections.abc import Callable
from importlib.util import find_spec
from io import StringIO
from os import PathLike

import torch
from torch import Tensor, nn

from otmap._runtime.host import printing_to, quiet
from otmap.errors import IncompatibleError, MissingExtraError, install_hint
from otmap.io.output.atomic import atomic_output
from otmap.transport.model import CorrectionModel
from otmap.transport.preconditioner import Preconditioner
from otmap.transport.route import Route
from otmap.transport.transport_map import TransportMap

__all__ = ["export_onnx"]


def export_onnx(
    transport: TransportMap, path: str | PathLike[str], *, inverse: bool = False, t: float = 1.0
) -> None:
    """Write a map as an ONNX graph, which takes float32 `points` (n, dim) and gives `mapped`.

    A conditional map also takes float32 `condition` (n, columns), with a category as its place in
    the model's `conditions` metadata.

    Args:
        transport: The map.
        path: The file to write.
        inverse: Export the map from target to source.
        t: The share of the way to move points, from 0 to 1.

    Examples:
        >>> import otmap.transport.export
        >>> otmap.transport.export.export_onnx(otmap.load("T.otmap"), "T.onnx")  # doctest: +SKIP
    """
    if find_spec("onnx") is None or find_spec("onnxscript") is None:
        raise MissingExtraError(
            f"Exporting to ONNX needs onnx and onnxscript: {install_hint('onnx')}"
        )
    Route(inverse, t).check(transport.model)
    if t != 1 and transport.condition_names and transport.has_path:
        raise IncompatibleError(
            "The path of this conditional map needs a linear solve, which ONNX lacks. Export the "
            "whole map, with t=1."
        )
    if inverse and transport.condition_names:
        raise IncompatibleError(
            "The inverse of a conditional map needs a linear solve, which ONNX lacks. "
            "Fit the map with source and target swapped, and export that."
        )
    transport = copy.deepcopy(transport).cpu()
    # A map from MPS is all float32, and the graph needs the steps around the network in float64.
    learnt = transport.model.learnt
    for part in (transport.coordinates, learnt.preconditioner, learnt.finish_of(inverse)):
        part.double()
    transport.model.finish_of(inverse).double()
    names = ["points", "condition"][: 1 + bool(transport.condition_names)]
    # An odd number of rows, which the tracer cannot mistake for another size.
    examples = (torch.zeros(1009, transport.dim), torch.zeros(1009, len(transport.condition_names)))
    examples = examples[: len(names)]  # type: ignore[assignment]
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with quiet(), printing_to(StringIO()):
        try:
            program = torch.onnx.export(
                _traced(_whole_map(transport, inverse, t), examples),
                examples,
                input_names=names,
                output_names=["mapped"],
                dynamic_shapes=[{0: torch.export.Dim("n")}] * len(names),
                dynamo=True,
                verbose=False,
            )
        except RuntimeError as error:
            raise IncompatibleError(
                f"The network {transport.info.get('arch')} uses an operation that cannot be "
                "exported to ONNX. Fit the map with a built-in network."
            ) from error
    assert program is not None
    program.model.metadata_props["columns"] = json.dumps(transport.columns)
    program.model.metadata_props["conditions"] = json.dumps(transport.conditions.to_json())
    for node in program.model.graph:
        node.metadata_props.clear()  # stack traces, with paths of this machine
        for name, each in [*node.attributes.items()]:
            if isinstance(each.value, bool):  # from older exporters; newer protobuf refuses it
                node.attributes[name] = type(each)(name, each.type, int(each.value))
    from onnx.checker import check_model

    with atomic_output(path, check_model) as temporary:
        temporary.write_bytes(program.model_proto.SerializeToString())


def _whole_map(transport: TransportMap, inverse: bool, t: float) -> Callable[..., Tensor]:
    model, coordinates, cost = transport.model, transport.coordinates, transport.cost
    if not isinstance(model.learnt, CorrectionModel) and not transport.condition_names:
        model.learnt.preconditioner = _Inverted(model.learnt.preconditioner)
    finish = model.finish_of(inverse)

    def move(points: Tensor, given: Tensor | None) -> Tensor:
        condition = None if given is None else _encoded(transport, given)
        # onnxruntime has these functions in float32 only.
        start = coordinates.transformed(points).double() / coordinates.scale
        if not cost.quadratic:  # in float32 too, for the same reason
            start = cost.wrap(start.float()).double()
            network = model.inverse_network if inverse else model.network
            assert network is not None
            image = network(start.float(), condition).double()
        else:
            image = model.unfinished(start, condition, inverse)
        end = finish(start, image, condition)
        if t != 1 and cost.flat:
            end, bend = cost.path(start, end, t), model.bend(start, image, t, condition, inverse)
            end = end if bend is None else finish.bent(start, end, bend, condition)
        elif t != 1:
            end = cost.path(start.float(), end.float(), t).double()
        decoded = coordinates.untransformed((end * coordinates.scale).float())
        return finish.exactly(decoded, end) if t == 1 else decoded

    return move if transport.condition_names else lambda points: move(points, None)


class _Inverted(Preconditioner):
    """It multiplies by the inverse of its one matrix, since ONNX has no linear solve."""

    def __init__(self, frame: Preconditioner) -> None:
        super().__init__(frame.matrix.shape[1])
        self.load_state_dict(frame.state_dict())
        self._inverse = frame.matrix[0].inverse()

    def _divide(self, points: Tensor, features: Tensor | None) -> Tensor:
        return points @ self._inverse


def _encoded(transport: TransportMap, given: Tensor) -> Tensor:
    parts = []
    for index, column in enumerate(transport.conditions.columns):
        values = given[:, index : index + 1]
        if column.categories:
            parts.append((values == torch.arange(column.width)).float())
        else:
            parts.append(column.features(values))
    return torch.cat(parts, 1)


class _Untraced(nn.Module):
    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self._function = function

    def forward(self, points: Tensor, condition: Tensor | None = None) -> Tensor:
        return self._function(points) if condition is None else self._function(points, condition)


def _traced(function: Callable[..., Tensor], examples: tuple[Tensor, ...]) -> nn.Module:
    """Record the plain operations that run, which turns a potential's backward pass into some."""
    try:
        from torch.fx.experimental.proxy_tensor import make_fx
    except ImportError:  # the exporter's own tracing suffices for a map that is no gradient
        return _Untraced(function).eval()
    with torch.no_grad():
        traced = make_fx(
            function,
            decomposition_table=dict(torch.export.default_decompositions().items()),
            tracing_mode="symbolic",
            _allow_non_fake_inputs=True,
        )(*examples)
    for node in traced.graph.nodes:
        # The exporter of torch 2.6 refuses a memory format, and takes an untyped range for floats.
        node.kwargs = {key: value for key, value in node.kwargs.items() if key != "memory_format"}
        if node.target is torch.ops.aten.arange.start_step:
            node.update_kwarg("dtype", node.meta["val"].dtype)
    traced.recompile()
    return traced.eval()
