"""The examples in the public docstrings print what they say."""

import doctest
import inspect

import numpy as np
import pytest
from support import TESTS

import eit_oed

PUBLIC = {name: getattr(eit_oed, name) for name in eit_oed.__all__}
CALLS = {name: call for name, call in PUBLIC.items() if inspect.isfunction(call)}
CALLS |= {"Model": eit_oed.Model, "Monitor.__call__": eit_oed.Monitor.__call__}
CALLS |= {
    f"Model.{name}": call
    for name, call in inspect.getmembers(eit_oed.Model, inspect.isfunction)
    if not name.startswith("_")
}


def run_examples(name, names):
    """Run a docstring's examples, and return the names that they leave."""
    test = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test, clear_globs=False)
    assert (failed, attempted > 0) == (0, True)
    return test.globs


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """Work in a folder with the examples. The methods' examples use the model of `Model`'s."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("docstrings"))
        (folder / "examples").symlink_to(TESTS.parent / "examples")
        yield run_examples("Model", {"eit_oed": eit_oed, "np": np})


@pytest.mark.parametrize("name", CALLS)
def test_a_docstrings_examples(names, name):
    run_examples(name, names)
