"""The file of weights: its format, the shipped one, and those that are refused."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hatchling.builders.wheel import WheelBuilder
from locations import ROOT
from safetensors import safe_open
from safetensors.numpy import save_file
from scenes import tensors

from sharpnet import SharpnetError
from sharpnet.io import database
from sharpnet.methods import Sharpnet
from sharpnet.methods.learned.networks.weights import Networks, Sizes, shipped_weights

LAYERS = {
    "encoder": {"mix": (32, 12), "bend": (16, 32), "straight": (16, 12), "look": (16, 144), "penalties": (23, 10)},
    "corrector": {"cells.0": (16, 54), "cells.2": (16, 144), "cells.4": (7, 144), "facts.0": (32, 11)}
    | {"facts.2": (74, 32), "enter": (16, 144), "guides": (16, 16), "down": (48, 64), "deep.0": (48, 432)}
    | {"deep.1": (48, 432), "up": (16, 48), "join": (16, 144), "leave": (10, 16)},
    "upsampler": {"enter": (48, 36), "facts": (48, 1), "leave": (32, 48)}
    | {f"blocks.{block}.{at}": shape for block in range(4) for at, shape in ((1, (48, 432)), (3, (48, 48)))},
}
"""Architecture 1 at the default sizes. Users keep such files, so a change here needs a new architecture number."""


def test_the_shipped_file_has_the_first_format_and_loads_as_it_is():
    shapes = {f"{part}.{name}": shape for part, layers in LAYERS.items() for name, shape in layers.items()}
    expected = {f"{name}.weight": shape for name, shape in shapes.items()}
    expected |= {f"{name}.bias": shape[:1] for name, shape in shapes.items()}
    with safe_open(shipped_weights(), "pt") as file:
        facts, stored = (
            json.loads(file.metadata()["sharpnet"]),
            {name: file.get_tensor(name) for name in file.offset_keys()},
        )
    assert {name: tuple(value.shape) for name, value in stored.items()} == expected
    assert (facts["format"], facts["method"], facts["extra"]["architecture"]) == (1, "sharpnet", 1)
    assert facts["extra"]["sizes"] == {"encoder": 16, "features": 16, "corrector": 16, "upsampler": 48}
    torch.testing.assert_close(dict(Networks.load().state_dict()), stored, atol=0, rtol=0)


def test_the_shipped_file_is_small_and_inside_the_wheel():
    assert shipped_weights().stat().st_size < 5e6
    files = WheelBuilder(str(ROOT)).recurse_included_files()
    places = {Path(file.path).resolve(): Path(file.distribution_path).as_posix() for file in files}
    assert places[shipped_weights()] == "sharpnet/checkpoints/sharpnet.safetensors"


def test_other_sizes_round_trip(tmp_path):
    networks = Networks(Sizes(8, 9, 10, 11))
    networks.save(tmp_path / "own", database.peek(shipped_weights()))
    coarse, guides, _ = tensors()
    loaded, given = Sharpnet(checkpoint=tmp_path / "own"), Sharpnet(checkpoint=networks)
    assert loaded.networks.sizes == Sizes(8, 9, 10, 11)
    assert torch.equal(loaded(coarse, guides), given(coarse, guides))


def test_loading_draws_no_random_numbers_and_asks_for_no_gradients():
    before = torch.get_rng_state()
    method = Sharpnet()
    assert torch.equal(torch.get_rng_state(), before)
    assert not method(*tensors()[:2]).requires_grad


def rewritten(extra=None, arrays=None, **changes):
    def write(path):
        header, stored = database.load(shipped_weights())
        stored = {name: array for name, array in (stored | (arrays or {})).items() if array is not None}
        database.save(path, replace(header, extra=header.extra | (extra or {}), **changes), stored)

    return write


def edited(change):
    return lambda path: path.write_bytes(change(shipped_weights().read_bytes()))


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: None, "No such file"),
        (lambda path: torch.save(Networks.load().state_dict(), path), "not a safetensors file"),
        (lambda path: save_file({"weight": np.ones(3)}, path), "another program"),
        (rewritten(method="climatology"), "for climatology, not for sharpnet"),
        (edited(lambda data: data[: len(data) // 2]), "truncated"),
        (edited(lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]), "checksum"),
        (edited(lambda data: data.replace(b'format\\": 1', b'format\\": 2')), "format 2, from a newer sharpnet"),
        (rewritten({"architecture": 2}), "architecture 2, from a newer sharpnet"),
        (rewritten({"architecture": None}), "no known architecture"),
        (rewritten({"sizes": {"encoder": 32}}), "does not hold sharpnet's layers"),
        (rewritten({"sizes": {"encoder": 10**9}}), "does not hold sharpnet's layers"),
        (rewritten({"sizes": None}), "does not hold sharpnet's layers"),
        (rewritten(arrays={"encoder.mix.bias": None}), "does not hold sharpnet's layers"),
        (rewritten(arrays={"encoder.mix.bias": np.full(32, np.nan, np.float32)}), "not finite"),
    ],
)
def test_an_unusable_file_is_refused_by_name_with_the_reason(tmp_path, write, words):
    write(path := tmp_path / "mine.safetensors")
    with pytest.raises(SharpnetError, match=words) as caught:
        Sharpnet(checkpoint=path)
    assert str(path) in str(caught.value)


def test_another_module_is_refused():
    with pytest.raises(SharpnetError, match="another kind of module"):
        Sharpnet(checkpoint=torch.nn.Linear(2, 2))
