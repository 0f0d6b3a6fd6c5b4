"""What every part uses: errors, notices, records, files, time steps, threads and processes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any


def lazy_exports(package: str, modules: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """A module `__getattr__` that imports each name from its module on first use.

    So `lagwise --help` does not wait for the libraries behind them.
    """
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find


@contextmanager
def assigned(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Within this block, the context variable has that value."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
