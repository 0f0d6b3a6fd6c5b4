import doctest
import inspect
import re
from importlib import import_module

import pytest

from lagwise import Forecaster

PACKAGES = ["", ".features", ".lightning", ".models", ".optim", ".selection"]
OTHERS = {
    "data.dataset": ["build_dataset"],
    "evaluation.backtest": ["Backtest"],
    "evaluation.bootstrap": ["bootstrap_mse"],
    "evaluation.metrics": ["MeanError", "score", "score_groups"],
    "features.statements": ["decode"],
    "lightning.base": ["BaseHead"],
    "lightning.head": ["Head"],
    "regression.jobs": ["Job", "finished", "run"],
}
MODULES = [import_module(f"lagwise{name}") for name in PACKAGES]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
PUBLIC += [getattr(import_module(f"lagwise.{m}"), n) for m, names in OTHERS.items() for n in names]
DOCUMENTED = [*PUBLIC, *Forecaster.__bases__]
each_public = pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__qualname__)


def unexplained(function, text):
    names = set(inspect.signature(function).parameters) - {"self", "_"}
    return sorted(names - set(re.findall(r"\w+", text or "")))


@each_public
def test_docstrings_name_every_argument(item):
    if inspect.isfunction(item):
        assert unexplained(item, item.__doc__) == []
        return
    assert item.__doc__
    assert not item.__doc__.startswith(f"{item.__name__}("), "dataclasses made this one up"
    own = [base for base in item.__mro__ if base.__module__.startswith("lagwise")]
    if any("__init__" in vars(base) for base in own):
        assert (
            unexplained(item.__init__, " ".join(b.__doc__ or "" for b in (*own, item.__init__)))
            == []
        )
    parts = [base for base in own if base.__module__.startswith("lagwise.app")] or [item]
    for part, name, member in [(one, *named) for one in parts for named in vars(one).items()]:
        function = getattr(member, "__func__", member)
        overrides = any(hasattr(base, name) for base in part.__mro__[1:])
        if name[0] != "_" and not overrides and isinstance(member, property):
            assert member.__doc__, name
        elif name[0] != "_" and not overrides and inspect.isfunction(function):
            assert function.__doc__, name
            assert set(unexplained(function, function.__doc__)) <= {"cls"}, name


@pytest.mark.filterwarnings(r"ignore:::lightning\.")
@pytest.mark.parametrize(
    "example",
    [test for item in DOCUMENTED for test in doctest.DocTestFinder().find(item) if test.examples],
    ids=lambda example: example.name,
)
def test_examples_give_what_they_show(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert doctest.DocTestRunner().run(example).failed == 0
