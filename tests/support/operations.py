"""Counting the tensor operations of a call. On a GPU each would be a kernel to launch."""

from torch.utils._python_dispatch import TorchDispatchMode


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def counted(function, *arguments, **keywords):
    """The function's result, and the number of tensor operations that it took."""
    with _Counter() as counter:
        return function(*arguments, **keywords), counter.count


def rounding_of(method, device):
    """The kelvins by which two ways to one result may differ.

    The STARFMs weigh by the inverse of small differences, which magnifies a GPU's other order of sums.
    """
    return 0.02 if method.endswith("starfm") and device.type != "cpu" else 1e-3
