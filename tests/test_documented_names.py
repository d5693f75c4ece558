"""Programs are written against the documented names, so each release keeps them."""

import functools
import inspect
import json

import pytest
from support import ROOT

import jaxpale

DOCUMENTED = json.loads((ROOT / "tests" / "reference" / "documented_names.json").read_text())


@pytest.mark.parametrize("path", DOCUMENTED)
def test_arguments_and_attributes_stay(path):
    value, names = functools.reduce(getattr, path.split("."), jaxpale), DOCUMENTED[path].split()
    if inspect.isclass(value):
        assert set(names) <= {*dir(value), *getattr(value, "__dataclass_fields__", ())}
    else:
        assert [name for name in inspect.signature(value).parameters if name in names] == names
