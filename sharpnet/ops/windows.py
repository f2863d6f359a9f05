"""Cutting images into windows, and running a function over them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from sharpnet.grid import Window

Item = TypeVar("Item")
Out = TypeVar("Out")

_MAX_WORKERS = 4  # Each holds a tile in memory, and more would queue for the interpreter lock.


def extent(image: Tensor) -> Window:
    """Return the window that covers a whole image."""
    return Window(0, 0, image.shape[-2], image.shape[-1])


def crop(image: Tensor, window: Window) -> Tensor:
    """Return a window of an image (..., y, x), with zeros where it reaches outside."""
    inside = window.clip(extent(image))
    if inside.empty:
        return image.new_zeros(*image.shape[:-2], *window.shape)
    part = image[..., *inside.slices]
    if inside == window:
        return part
    top, left, bottom, right = inside.within(window)
    return F.pad(part, (left, window.shape[1] - right, top, window.shape[0] - bottom))


def crop_extended(image: Tensor, window: Window) -> Tensor:
    """Return a window of an image (..., y, x), with the edge repeated where it reaches outside."""
    if window.clip(extent(image)) == window:
        return image[..., *window.slices]
    rows = torch.arange(window.top, window.bottom, device=image.device).clamp(0, image.shape[-2] - 1)
    cols = torch.arange(window.left, window.right, device=image.device).clamp(0, image.shape[-1] - 1)
    return image[..., rows[:, None], cols]


def blocks_over(window: Window, side: int) -> Window:
    """Return the blocks of ``side`` x ``side`` pixels that a window touches."""
    return Window(window.top // side, window.left // side, -(-window.bottom // side), -(-window.right // side))


def interpolate_blocks(image: Tensor, side: int, window: Window) -> Tensor:
    """Interpolate an image of ``side`` x ``side`` blocks (batch, channel, y, x) bilinearly to a window of pixels."""
    touched = blocks_over(window, side).pad(1)
    fine = F.interpolate(crop_extended(image, touched), scale_factor=side, mode="bilinear")
    return crop(fine, window.within(Window(*(edge * side for edge in touched))))


def add_into(image: Tensor, part: Tensor, window: Window) -> None:
    """Add ``part`` to the image's window, dropping what falls outside."""
    inside = window.clip(extent(image))
    if not inside.empty:
        image[..., *inside.slices] += part[..., *inside.within(window).slices]


def map_ordered(function: Callable[[Item], Out], items: Iterable[Item], device: torch.device) -> Iterator[Out]:
    """Yield ``function(item)`` for each item in order, computing several at once on the CPU's cores.

    A thread per tile beats torch's threads within each small operation. Only a few results wait at any time.
    """
    work = list(items)
    threads = torch.get_num_threads()
    workers = min(threads, len(work), _MAX_WORKERS)
    if workers < 2 or device.type != "cpu" or torch.is_grad_enabled():
        yield from map(function, work)
        return

    def run(item: Item) -> Out:
        torch.get_num_threads()  # A thread's first call takes up the process's count, which would undo the next line.
        torch.set_num_threads(threads // workers)
        with torch.no_grad():
            return function(item)

    pending: deque[Future[Out]] = deque()
    pool = ThreadPoolExecutor(workers)
    torch.set_num_threads(1)
    try:
        for item in work:
            pending.append(pool.submit(copy_context().run, run, item))
            if len(pending) > workers + 1:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def blocks(function: Callable[..., Out], *images: Tensor, halo: int, size: int = 128) -> Iterator[tuple[Window, Out]]:
    """Run a function on each block of some images.

    Args:
        function: Takes the block's window within the padded parts, then each image's part.
        *images: (..., y, x), all of one size.
        halo: The pixels by which each part is padded.
        size: The side of a block on a CPU. A GPU takes larger ones.

    Returns:
        Each block's window in the images, with the function's result.
    """
    whole = extent(images[0])
    size = max(size if images[0].device.type == "cpu" else 4 * size, 4 * halo)
    windows = [whole] if max(whole.shape) <= size + 2 * halo else list(whole.tiles(size))

    def run(window: Window) -> Out:
        padded = window.pad(halo).clip(whole)
        return function(window.within(padded), *(crop(image, padded) for image in images))

    return zip(windows, map_ordered(run, windows, images[0].device), strict=True)


def blockwise(function: Callable[..., Tensor], *images: Tensor, halo: int, size: int = 128) -> Tensor:
    """Compute ``function(*images)`` block by block, which bounds the working memory.

    Args:
        function: Returns an image of its inputs' size.
        *images: (..., y, x), all of one size.
        halo: The most pixels away that ``function`` looks.
        size: The side of a block.
    """
    whole, out = extent(images[0]), None
    for window, part in blocks(lambda inside, *parts: crop(function(*parts), inside), *images, halo=halo, size=size):
        if window == whole:
            return part
        out = part.new_empty(*part.shape[:-2], *whole.shape) if out is None else out
        out[..., *window.slices] = part
    assert out is not None
    return out
