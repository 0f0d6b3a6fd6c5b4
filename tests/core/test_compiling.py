"""numba's cache: never stale, and never the cause of a failure."""

import errno
import importlib
import sys
from unittest.mock import Mock

import numpy as np
import pytest

from lagwise.core import compiling
from lagwise.core.compiling import compiled
from lagwise.core.progress import ACTIVITY

IMPORT = "from lagwise.core.compiling import compiled\n"
# The outer loop reaches the inner one and the constant only through the file between them.
SOURCES = {
    "far_constant": "OFFSET = 1",
    "far_inner": IMPORT + "@compiled\ndef inner(x): return 2 * x",
    "far_middle": IMPORT + "from far_constant import OFFSET\nfrom far_inner import inner\n"
    "@compiled\ndef middle(x): return inner(x) + OFFSET",
    "far_outer": IMPORT
    + "from far_middle import middle\n@compiled\ndef outer(x): return middle(x)",
}


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def total(values):
    return values.sum()


@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [("far_inner", "2 * x", "30 * x", 301), ("far_constant", "1", "500", 520)],
)
def test_a_change_in_another_file_renews_a_loop(module, old, new, expected, tmp_path, monkeypatch):
    def imported_anew():
        loop = importlib.import_module("far_outer").outer
        result = loop(10)
        for name in SOURCES:
            del sys.modules[name]
        return result, bool(loop.stats.cache_hits)

    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    assert [imported_anew(), imported_anew()] == [(21, False), (21, True)]
    (tmp_path / f"{module}.py").write_text(SOURCES[module].replace(old, new))
    assert [imported_anew(), imported_anew()] == [(expected, False), (expected, True)]


def test_other_liberties_renew_a_loop():
    first, second = compiled(total), compiling.vectorised(total)
    assert first(np.ones(3)) == second(np.ones(3)) == 3
    assert not second.stats.cache_hits


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_damaged_file_costs_one_compilation(suffix, share_left, tmp_path):
    compiled(total)(np.ones(3))
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[: int(share_left * file.stat().st_size)])
    first, second = compiled(total), compiled(total)
    assert first(np.ones(3)) == second(np.ones(3)) == 3
    assert second.stats.cache_hits


def test_loops_compile_where_no_folder_takes_their_cache(monkeypatch):
    monkeypatch.setattr("tempfile.TemporaryFile", Mock(side_effect=PermissionError))
    assert compiled(total)(np.ones(3)) == 3


@pytest.mark.parametrize("failing", [None, "_load_index", "_save_index", "_save_data"])
def test_loops_are_cached_if_the_disk_allows_and_run_anyway(failing, monkeypatch):
    if failing:
        full = Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
        monkeypatch.setattr(f"numba.core.caching.IndexDataCacheFile.{failing}", full)
    first, second = compiled(total), compiled(total)
    assert first(np.ones(3)) == second(np.ones(3)) == 3
    assert bool(second.stats.cache_hits) == (failing is None)


@pytest.mark.parametrize(("phase", "lines"), [("Fitting", 1), ("", 0)])
def test_a_command_says_once_that_it_compiles(phase, lines, monkeypatch, capsys):
    monkeypatch.setattr(ACTIVITY, "phase", phase)
    for expected in (lines, 0):  # The second run finds the cache.
        compiling._explain_wait.cache_clear()
        for kind in (float, int):
            compiled(total)(np.ones(3, kind))
        assert capsys.readouterr().err.count("compiles") == expected
    monkeypatch.undo()
    compiling._explain_wait()
