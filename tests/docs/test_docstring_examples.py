"""Every public function shows how to call it. pytest's --doctest-modules runs those examples."""

import doctest
import inspect

import pytest

import sharpnet

FUNCTIONS = [name for name in sharpnet.__all__ if inspect.isfunction(getattr(sharpnet, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_has_an_example_that_is_not_skipped(name):
    examples = doctest.DocTestParser().get_examples(inspect.getdoc(getattr(sharpnet, name)))
    assert any(f"{name}(" in example.source and not example.options.get(doctest.SKIP) for example in examples)
