"""The file of weights: its format, the shipped one, and those that are refused."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hatchling.builders.wheel import WheelBuilder
from locations import ROOT
from safetensors.numpy import save_file
from scenes import tensors

from sharpnet import SharpnetError
from sharpnet.io import database
from sharpnet.methods import Sharpnet
from sharpnet.methods.learned.networks.weights import Networks, Sizes, shipped_weights

LAYERS = {
    "encoder": {"mix": (32, 12), "bend": (16, 32), "straight": (16, 12), "look": (16, 144), "penalties": (23, 16)},
    "corrector": {"cells.0": (16, 54), "cells.2": (16, 144), "cells.4": (7, 144), "facts.0": (32, 17)}
    | {"facts.2": (58, 32), "enter": (16, 144), "guides": (16, 16), "down": (32, 64), "deep.0": (32, 288)}
    | {"deep.1": (32, 288), "up": (16, 32), "join": (16, 144), "leave": (10, 16)},
    "upsampler": {"enter": (48, 36), "facts": (48, 1), "leave": (32, 48)}
    | {f"blocks.{block}.{at}": shape for block in range(4) for at, shape in ((1, (48, 432)), (3, (48, 48)))},
}
"""Architecture 2 at the default sizes. Users keep such files, so a change here needs a new architecture number."""


def test_a_new_checkpoint_has_the_layers_of_its_architecture(tmp_path):
    shapes = {f"{part}.{name}": shape for part, layers in LAYERS.items() for name, shape in layers.items()}
    expected = {f"{name}.weight": shape for name, shape in shapes.items()}
    expected |= {f"{name}.bias": shape[:1] for name, shape in shapes.items()}
    Networks(Sizes()).save(tmp_path / "new", database.peek(shipped_weights()))
    header, stored = database.load(tmp_path / "new")
    assert {name: value.shape for name, value in stored.items()} == expected
    assert (header.method, header.extra["architecture"]) == ("sharpnet", 2)
    assert header.extra["sizes"] == {"encoder": 16, "features": 16, "corrector": 16, "upsampler": 48, "deep": 32}


def test_a_checkpoint_of_architecture_1_loses_nothing_when_it_is_saved_again(tmp_path):
    old = ROOT / "tests/stored_formats/version1/checkpoint.safetensors"
    Networks.load(old).save(tmp_path / "again", database.peek(old))
    first, second = (Sharpnet(checkpoint=path, passes=1)(*tensors()[:2]) for path in (old, tmp_path / "again"))
    assert torch.equal(first, second)


def test_narrowing_drops_the_channels_that_lead_nowhere():
    networks, idle = Networks.load(), [0, 3, 4, 17]
    corrector, deep = networks.corrector, networks.sizes.deep
    for layer in (*corrector.deep, corrector.up):
        layer.weight.unflatten(1, (-1, deep))[..., idle] = 0
    narrow = networks.narrowed(deep - len(idle))
    assert len(narrow.corrector.down.bias) == narrow.sizes.deep == deep - len(idle)
    before, after = (Sharpnet(checkpoint=each, passes=1)(*tensors()[:2]) for each in (networks, narrow))
    torch.testing.assert_close(after, before, atol=1e-4, rtol=0)
    with pytest.raises(SharpnetError, match="Give no more"):
        networks.narrowed(deep + 1)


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
        (rewritten({"architecture": 3}), "architecture 3, from a newer sharpnet"),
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
