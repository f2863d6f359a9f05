import pytest
import yaml

from sharpnet.utils.nesting import MAX_DEPTH, parse_nested


@pytest.mark.parametrize(("start", "end"), [("[", "]"), ('{"a":', "}")])
def test_the_stated_depth_is_the_last_that_is_read(start, end):
    assert parse_nested(start * MAX_DEPTH + "1" + end * MAX_DEPTH)
    for depth in MAX_DEPTH + 1, 100_000:
        with pytest.raises(ValueError, match="more than 100 levels"):
            parse_nested(start * depth + "1" + end * depth)


def test_yaml_aliases_cannot_loop_or_multiply():
    assert parse_nested("a: &a [1]\nb: *a", yaml.safe_load) == {"a": [1], "b": [1]}
    doubling = "\n".join(["- &a0 [1]", *(f"- &a{n + 1} [*a{n}, *a{n}]" for n in range(60))])
    for text, cause in ("&a [*a]", "levels"), (doubling, "aliases"):
        with pytest.raises(ValueError, match=cause):
            parse_nested(text, yaml.safe_load)
