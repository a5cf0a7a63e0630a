import doctest
import importlib
import inspect
import pkgutil

import pytest

import jaxpso

MODULES = [
    importlib.import_module(m.name) for m in pkgutil.walk_packages(jaxpso.__path__, "jaxpso.")
]


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in inspect.getsource(m)], ids=lambda m: m.__name__
)
def test_the_examples_hold(module):
    failed, attempted = doctest.testmod(module, extraglobs={"__name__": "__main__"})
    assert attempted
    assert not failed
