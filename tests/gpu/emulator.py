"""A GPU that is played by the CPU, and is as strict as a real one.

A tensor is on it if its storage is marked. The host cannot read such a tensor, and no operation
mixes it with a host tensor. As on Apple's GPUs under torch 2.6, "mps" has neither float64 nor
linear algebra.
"""

import threading
from contextlib import contextmanager

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

#: They take indices from the host, or copy between devices.
CROSSING = {"copy_", "__getitem__", "__setitem__", "_has_compatible_shallow_copy_type"}
NOT_ON_MPS = {f"linalg_{name}" for name in ("solve", "eigh", "qr", "svd", "cholesky", "lstsq")}


def storage_of(tensor):
    with torch._C.DisableTorchFunction():
        try:
            return tensor.untyped_storage()
        except (NotImplementedError, RuntimeError):  # a wrapper of vmap or grad
            return None


def is_there(tensor):
    return getattr(storage_of(tensor), "is_emulated", False)


def tensors_in(values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


class Emulator(TorchFunctionMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        given = tensors_in((args, kwargs))
        there = [*map(is_there, given)]
        if name == "__get__" and any(there):
            facts = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            if (attribute := getattr(function.__self__, "__name__", "")) in facts:
                return facts[attribute]
        if name in ("numpy", "__array__") and any(there):
            raise TypeError("The host cannot read a tensor on the device.")
        if name in ("to", "cpu"):
            return self.moved(args[0], *(args[1:] if name == "to" else ["cpu"]), **kwargs)
        if name == "_parse_to":
            return function(*args, **kwargs)
        if kwargs.get("device") is not None:
            goes_there = torch.device(kwargs["device"]).type == self.device.type
            result = function(*args, **kwargs | {"device": "cpu"} if goes_there else kwargs)
            if isinstance(result, Tensor) and is_there(result) != goes_there:
                result = self.placed(result.clone() if args else result, goes_there)
            return result
        if name == "__set__" or name in CROSSING:
            if name == "__getitem__" and any(there[1:]) and not there[0]:
                raise RuntimeError("A host tensor cannot take indices from the device.")
            result = function(*args, **kwargs)
            return self.placed(result, True) if name == "__getitem__" and there[0] else result
        if any(there) and any(t.ndim and not on for t, on in zip(given, there, strict=True)):
            raise RuntimeError(f"{name} mixes the device and the host.")
        if any(there) and self.device.type == "mps" and name in NOT_ON_MPS:
            raise NotImplementedError(f"{name} has no kernel on this device.")
        result = function(*args, **kwargs)
        for tensor in tensors_in(result) if any(there) else ():
            self.placed(tensor, True)
        return result

    def moved(self, tensor, *args, copy=False, **kwargs):
        device, dtype, _, _ = torch._C._nn._parse_to(*args, **kwargs)
        goes_there = is_there(tensor) if device is None else device.type == self.device.type
        if args and isinstance(args[0], Tensor):
            goes_there = is_there(args[0])
        elif device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        copy |= goes_there != is_there(tensor)
        return self.placed(tensor.to(dtype or tensor.dtype, copy=copy), goes_there)

    def placed(self, tensor, there):
        if there and self.device.type == "mps" and tensor.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        if (storage := storage_of(tensor)) is not None:
            storage.is_emulated = there
        return tensor


@contextmanager
def emulated(kind):
    """Make torch find a device of that kind, in every thread that starts meanwhile."""
    device, run = torch.device(kind, 0), threading.Thread.run

    def run_there(thread):
        with Emulator(device):
            run(thread)

    with pytest.MonkeyPatch.context() as patch, Emulator(device):
        patch.setattr(threading.Thread, "run", run_there)
        patch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
        patch.setattr(torch.cuda, "device_count", lambda: int(kind == "cuda"))
        yield device
