"""A strict imitation of a GPU, on the CPU. It raises where a GPU would fail, or would give results that vary.

Its tensors are ordinary ones that claim to be on `cpu:0`. The code under test takes the GPU's linear solves and trees.
"""

import pickle
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
import warp as wp
from ray import cloudpickle
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lobofit.backend import devices, kernels
from lobofit.constants.numerics import Substructuring
from lobofit.optim import lbfgs

DEVICE = torch.device("cpu", 0)
_UNINITIALISED = {"empty", "empty_like", "new_empty"}
_READS = {"item", "tolist", "cpu", "numpy", "nonzero", "bincount", "unique", "masked_scatter"}
_READS |= {"__bool__", "__int__", "__float__", "__index__"}
_INDEXING = {"__getitem__", "__setitem__"}


class DeviceError(AssertionError):
    pass


def on_device(tensor):
    return tensor.__dict__.get("on_device", False)


def _tensors(*values):
    """Those in any nesting of tuples, lists and dicts. Torch's `tree_leaves` is too slow to call for each operation."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, tuple | list):
            found += _tensors(*value)
        elif isinstance(value, dict):
            found += _tensors(*value.values())
    return found


class StrictDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.recording = False  # whether a CUDA graph would be
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        if name == "device" and args and isinstance(args[0], Tensor):
            return DEVICE if on_device(args[0]) else function(*args)
        inputs = _tensors(args, kwargs)
        if name in ("to", "cpu"):
            return self._transfer(function, name, args, kwargs)
        resident = any(map(on_device, inputs))
        if resident:
            self._check(name, args, inputs)
        result = function(*args, **kwargs)
        wanted = kwargs.get("device")
        resident = resident if wanted is None else torch.device(wanted) == DEVICE
        for tensor in _tensors(result):
            if not any(tensor is given for given in inputs):
                tensor.on_device = resident
            if name in _UNINITIALISED and tensor.is_floating_point():
                tensor.fill_(torch.nan)
        return result

    def _transfer(self, function, name, args, kwargs):
        """A transfer copies, so that nothing can count on sharing memory with the host."""
        named = [value for value in (*args[1:], kwargs.get("device")) if isinstance(value, torch.device | str)]
        resident = on_device(args[0])
        wanted = name == "to" and (torch.device(named[0]) == DEVICE if named else resident)
        result = function(*args, **kwargs)
        if wanted != resident:
            self._read_back("a transfer", counted=resident)
            result = result.clone()
        result.on_device = wanted
        return result

    def _read_back(self, what, counted=True):
        self.counts["read back"] += counted
        if self.recording:
            raise DeviceError(f"{what} inside a graph's step")

    def _check(self, name, args, inputs):
        if name in ("numpy", "__array__"):
            raise DeviceError("numpy of a tensor on the device")
        if name in _READS or (name in _INDEXING and any(index.dtype is torch.bool for index in _tensors(args[1]))):
            self._read_back(name)
        operands = _tensors(args[0], args[2:]) if name in _INDEXING else inputs
        if name != "copy_" and not all(on_device(tensor) or not tensor.dim() for tensor in operands):
            raise DeviceError(f"{name} mixes the host's tensors with the device's")
        if name == "__setitem__" and isinstance(args[2], Tensor):
            self._check_scatter(*args)
        if name in ("index_add_", "index_add", "scatter_add_", "scatter_add") and args[0].is_floating_point():
            raise DeviceError(f"{name} sums floats in any order")

    def _check_scatter(self, target, index, values):
        """A GPU writes repeated indices in any order, so their values must agree."""
        if _tensors(index):
            trial = target.detach().clone()
            trial[index] = values
            if not torch.equal(trial[index].nan_to_num(), values.expand_as(trial[index]).nan_to_num()):
                raise DeviceError("a scatter writes different values to one index")


@contextmanager
def strict_device():
    """Gives the mode, whose `counts` has the kernels' launches, the trees' refits and the values read back."""
    mode = StrictDevice()

    def repeat(step, times, state):
        for number in range(times):
            mode.recording = number > 0
            step()
        mode.recording = False

    def launch(compiled, threads, arguments, record, real=kernels._launch):
        if 0 not in threads and not all(map(on_device, _tensors(arguments))):
            raise DeviceError(f"the kernel {compiled.key} is given a tensor of the host's")
        with torch._C.DisableTorchFunction():
            return real(compiled, threads, arguments, record)

    def counted(owner, name):
        real = getattr(owner, name)

        def call(*arguments, **named):
            mode.counts["launches"] += not named.get("record_cmd")
            return real(*arguments, **named)

        return patch.object(owner, name, call)

    patches = [
        patch.object(devices, "on_host", lambda device: False),
        patch.object(lbfgs, "repeat", repeat),
        patch.object(kernels, "_launch", launch),
        patch.multiple(Substructuring, MAX_DENSE=400, MAX_DOMAIN=100, BLOCK_COLUMNS=6),  # small meshes are cut up too
        *(counted(*call) for call in [(wp, "launch"), (wp.Launch, "launch"), (wp.Mesh, "refit"), (wp.Bvh, "refit")]),
    ]
    with ExitStack() as stack, mode:
        for change in patches:
            stack.enter_context(change)
        yield mode


def through_ray(value):
    """As a worker gets it from the object store, with every array read-only."""
    buffers = []
    content = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(content, buffers=[bytes(buffer) for buffer in buffers])
