import atexit
import gc
import os
import tempfile

# Tests run in several processes at once, and idle threads would spin against each other.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# Or each process that a test starts would compile all of lagwise anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Where saving a model notes its pretrained folder.
os.environ["HF_ASSETS_CACHE"] = (ASSETS := tempfile.TemporaryDirectory()).name
atexit.register(ASSETS.cleanup)
# One token for every Ray of this process, since Ray keeps the first that it reads.
os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=os.urandom(32).hex())
# Importing the libraries makes millions of objects, and none of them is garbage.
gc.set_threshold(100_000)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_finish():
    from lagwise.core.compiling import _explain_wait

    # It speaks at its first call at most, so no command's output now depends on numba's cache.
    _explain_wait()
    # Or each full garbage collection would walk all of torch and Lightning.
    gc.freeze()


@pytest.fixture
def saved(tmp_path):
    """Writes text, or a frame as CSV, and gives the file's path."""

    def saved(content, name="table.csv"):
        text = content if isinstance(content, str) else content.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved
