"""A pretend accelerator, which finds device bugs on a machine that has none."""

import sys
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

PRETEND = torch.device("meta")

_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_MAY_MIX = {"copy_", "backward", "grad", "_has_compatible_shallow_copy_type", "__set__"}
_WAITS = {
    *("item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"),
    *("nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"),  # The values set the shape.
    *(
        f"linalg_{name}" for name in ("cholesky", "inv", "solve", "eigh", "svd", "lstsq", "pinv")
    ),  # They check for errors.
}
_CONVOLUTIONS = {"conv1d", "conv2d", "conv3d", "conv_transpose2d"}
_PRODUCTS = {"matmul", "__matmul__", "bmm", "baddbmm", "einsum", "linear"}
_FROM_HOST = {"to", "tensor", "as_tensor", "asarray", "new_tensor"}


def on_device(value):
    return isinstance(value, torch.Tensor) and getattr(value, "_pretend", False)


def _is_pretend(value):
    return isinstance(value, str | torch.device) and str(value) == str(PRETEND)


def _is_cpu(value):
    return isinstance(value, str | torch.device) and str(value) == "cpu"


def _copy_parameter(parameter, memo, plain=torch.nn.Parameter.__deepcopy__):
    """A copy stays on its device, but torch makes it out of the guard's sight."""
    copy = plain(parameter, memo)
    copy._pretend = on_device(parameter)
    return copy


def _waits(name, args, kwargs):
    if name in _INDEXING:
        masked = any(on_device(index) and index.dtype == torch.bool for index in tree_leaves(args[1]))
        return masked and not (name == "__setitem__" and isinstance(args[2], int | float))
    if name == "repeat_interleave":
        return on_device(args[1] if len(args) > 1 else args[0]) and "output_size" not in kwargs
    return name in _WAITS or (name == "where" and len(args) == 1)


def _rounds(name, tensors):
    """Whether a GPU might compute this call in TF32."""
    setting = torch.backends.cudnn.conv if name in _CONVOLUTIONS else torch.backends.cuda.matmul
    return name in _CONVOLUTIONS | _PRODUCTS and tensors[0].dtype == torch.float32 and setting.fp32_precision == "tf32"


def _caller():
    frame = sys._getframe(1)
    while frame.f_code.co_filename == __file__ or frame.f_globals["__name__"].startswith("torch"):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}"


class _Stream:
    """Holds back each copy to the host, as NaN, until an event after it is waited for."""

    def __init__(self, guard):
        self.guard, self.copies, self.events = guard, [], 0

    def record_event(self):
        self.events += 1
        number, copies, self.copies = self.events, self.copies, []

        def synchronize():
            for copy, values in copies:
                copy.copy_(values)
            if number == self.events:  # Nothing later is queued, so the device runs dry.
                self.guard.waited[_caller()] += 1

        return mock.Mock(synchronize=synchronize)


class DeviceGuard(TorchFunctionMode):
    """Tensors sent to PRETEND stay on the CPU with a tag. As on a GPU, they may not meet untagged ones or go to numpy.

    `waits` counts the calls that would make the host wait for a value from the device, and `waited` says where they
    are. `uploaded` does the same for blocking copies to the device, which also wait for its queue to empty.
    `rounded` has the calls that might run in TF32, and `slow` the convolutions in float64.
    """

    def __init__(self):
        super().__init__()
        self.waited, self.uploaded, self._stream = Counter(), Counter(), _Stream(self)
        self.rounded, self.slow = Counter(), Counter()
        self._patches = [
            mock.patch("torch.accelerator.current_stream", return_value=self._stream),
            mock.patch.object(torch.nn.Parameter, "__deepcopy__", _copy_parameter),
        ]

    @property
    def waits(self):
        return self.waited.total()

    def __enter__(self):
        for patch in self._patches:
            patch.start()
        return super().__enter__()

    def __exit__(self, *error):
        for patch in self._patches:
            patch.stop()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        tagged = any(map(on_device, tensors))
        if function == torch.Tensor.device.__get__:
            return PRETEND if tagged else function(*args)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        if tagged and name in ("numpy", "__array__"):
            raise RuntimeError("a tensor on the device went to numpy")
        if tagged and _waits(name, args, kwargs):
            self.waited[_caller()] += 1
        if tagged and _rounds(name, tensors):
            self.rounded[_caller()] += 1
        if tagged and name in _CONVOLUTIONS and tensors[0].dtype == torch.float64:
            self.slow[_caller()] += 1

        places = [kwargs.get("device"), *(args[1:] if name == "to" else ())]
        to_device = any(_is_pretend(place) or on_device(place) for place in places)
        to_host = name == "cpu" or any(
            _is_cpu(place) or (torch.is_tensor(place) and not on_device(place)) for place in places
        )
        blocking = not kwargs.get("non_blocking")
        sent = name == "new_tensor" and tagged and not to_host
        if blocking and (sent or (to_device and name in _FROM_HOST and not on_device(args[0]))):
            self.uploaded[_caller()] += 1
        if to_device or to_host:
            kwargs = {key: "cpu" if _is_pretend(value) else value for key, value in kwargs.items()}
            out = function(*("cpu" if _is_pretend(value) else value for value in args), **kwargs)
            out = out.clone() if any(out is tensor for tensor in tensors) and on_device(out) != to_device else out
            out._pretend = to_device
            if not to_device and args and on_device(args[0]) and name in ("to", "cpu"):
                if blocking:
                    self.waited[_caller()] += 1
                else:
                    self._stream.copies.append((out, out.clone()))
                    out.fill_(torch.nan)
            return out

        if name == "__set__" and tagged:  # Module.to assigns to each parameter's data.
            args[0]._pretend = True
        checked = tensors
        if name in _INDEXING and on_device(args[0]):  # Indices may stay on the host, and assignment copies.
            checked = []
        if tagged and name not in _MAY_MIX and any(tensor.ndim and not on_device(tensor) for tensor in checked):
            raise RuntimeError(f"{name} mixes tensors on the device and on the host")
        out = function(*args, **kwargs)
        if tagged and name != "copy_":
            for leaf in tree_leaves(out):
                if isinstance(leaf, torch.Tensor):
                    leaf._pretend = True
        return out
