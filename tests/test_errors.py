import pickle

import pytest
from click.testing import CliRunner

import sharpnet
from sharpnet.cli import commands
from sharpnet.errors import SharpnetError, about_input, keywords_in_messages, listening, reword, warn


def test_each_caller_is_told_what_it_would_type():
    with pytest.raises(SharpnetError, match="`coarse_size` is -1") as caught:
        sharpnet.evaluate("a.tif", "b.tif", coarse_size=-1)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.options) == (str(caught.value), ("coarse_size",))
    ran = CliRunner().invoke(commands, ["evaluate", "a.tif", "b.tif", "--coarse-size", "-1"])
    assert "--coarse-size is -1" in str(ran.exception)


def test_only_the_options_of_the_function_and_the_input_are_renamed():
    @keywords_in_messages
    def run(scale=None, coarse_scale=None, mask=None):
        with about_input("coarse"):
            warn("a--scale, --mask.tif: give --scale (--mask or --crs).")
        warn("Give --scale.")

    with listening(heard := []):
        run()
    assert heard == ["a--scale, --mask.tif: give `coarse_scale` (`mask` or --crs).", "Give `scale`."]
    assert reword("Give --scale.") == "Give --scale."
