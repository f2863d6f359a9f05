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
