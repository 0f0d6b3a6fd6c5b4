"""A run's folder. It may be any of the user's, so a run touches only what a run wrote there."""

import hashlib
import json
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lagwise.core.errors import LagwiseError, warn
from lagwise.core.files import LEFTOVERS, NamedPaths, replacing, write_file, writing

CONFIG_FILE = "config.yaml"
# Written last: a run is finished if, and only if, its folder has this file.
METRICS_FILE = "metrics.json"
MODEL_FILE = "model.lagwise"
REPORT_FILE = "report.html"
SERIES_SCORES = "scores_by_series.csv"
CHECKPOINTS = "checkpoints"
EARLIER_RUN = "earlier_run"
# A line for each file that a run wrote, as sha256sum prints it.
CHECKSUMS_FILE = ".lagwise.sha256"
# TensorBoard's log grows, so it is known by its name instead.
EVENTS = "events.out.tfevents.*-lagwise"


class RunFolder:
    """The folder of a run that may write the `results`.

    `others` are the further results of its command, which an earlier run may have left.
    """

    def __init__(self, path: Path, results: Collection[str], others: Iterable[str] = ()) -> None:
        self.path, self.earlier, self.results = path, path / EARLIER_RUN, results
        self._names = sorted({*results, *others}, key=lambda name: name != METRICS_FILE)
        self.written: list[str] = []
        self._checksums: set[str] = set()
        with suppress(OSError, UnicodeError):
            self._checksums = set((path / CHECKSUMS_FILE).read_text("ascii").splitlines())

    def claim(self, holds_a_run: bool = False) -> NamedPaths:
        """Refuse if a file of the user's is in the way. Returns all that may be written or removed.

        If the folder `holds_a_run` but no checksums, the files in the way are taken for that run's.
        """
        wanted = [self.path / name for name in self.results]
        wanted += [self.earlier / file.name for file in self._own(self.path) or wanted]
        if holds_a_run and not self._checksums:
            self._checksums = {_checksum(file) for file in wanted if _is_plain(file)}
        for file in wanted:
            self._require_free(file)
        touched = dict.fromkeys([*wanted, *self._own(self.path), *self._own(self.earlier)])
        return [("the run", file) for file in touched]

    @contextmanager
    def superseding(self) -> Iterator[None]:
        """Keep an earlier run's files apart until this one is finished.

        A run that is stopped leaves them apart, so that they cannot pass for its own. A run that
        fails puts them back.
        """
        displaces = (self.path / METRICS_FILE).exists()
        if displaces:
            self._set_apart()
        try:
            yield
        except BaseException as error:
            if METRICS_FILE in self.written:
                _discard([self.path / METRICS_FILE])
            if displaces and isinstance(error, Exception):
                self._put_back(cleared=_discard(self._own(self.path)))
            raise
        checkpoints = self.path / CHECKPOINTS
        _discard([*self._own(self.earlier), *self.path.glob(LEFTOVERS)])
        _discard([*checkpoints.glob("[0-9a-f]" * 20 + ".ckpt"), *checkpoints.glob(LEFTOVERS)])
        self._tidy()

    @contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """The checksum is listed first, so that a killed run leaves no file that is not listed."""
        self._require_free(file := self.path / name)
        with replacing(file, like=self.earlier / name) as temporary:
            yield temporary
            self.list_as_written(temporary, name)
        self.written.append(name)

    def write(self, name: str, content: str | bytes) -> None:
        with self.replacing(name) as temporary:
            temporary.write_bytes(content.encode() if isinstance(content, str) else content)

    def list_as_written(self, file: Path, name: str | None = None) -> None:
        self._checksums.add(_checksum(file, name))
        self._save_checksums()

    def finish(self, scores: dict[str, Any]) -> None:
        """Remove the results of a stopped run that this one lacks, and mark the end."""
        for file in self._own(self.path):
            if file.name not in {*self.written, CONFIG_FILE} and not file.match(EVENTS):
                with writing(file):
                    file.unlink()
        self.write(METRICS_FILE, json.dumps(scores, indent=2, allow_nan=False) + "\n")

    def is_own(self, file: Path) -> bool:
        """Whether a file is as a run wrote it."""
        return _is_plain(file) and (file.match(EVENTS) or _checksum(file) in self._checksums)

    def _own(self, folder: Path) -> list[Path]:
        """The files in a folder that a run wrote, with the scores first."""
        files = (*(folder / name for name in self._names), *folder.glob(EVENTS))
        return [file for file in files if self.is_own(file)]

    def _require_free(self, file: Path) -> None:
        if (file.is_symlink() or file.exists()) and not self.is_own(file):
            raise LagwiseError(
                f"{file} is in the way: no run wrote it, or it has been changed since. Move it, or "
                "name another folder."
            )

    def _set_apart(self) -> None:
        """Move an earlier run's files into `earlier`: all of them or, on a failure, none."""
        with writing(self.earlier):
            self.earlier.mkdir(exist_ok=True)
        for file in self._own(self.earlier):
            with writing(file):
                file.unlink()
        try:
            for file in self._own(self.path):
                with writing(file):
                    file.replace(self.earlier / file.name)
        except BaseException:
            self._put_back()
            raise

    def _put_back(self, cleared: bool = True) -> None:
        """Restore what can be of the earlier run. Its scores go last, and only if all else did."""
        whole = cleared
        for file in reversed(self._own(self.earlier)):
            try:
                self._require_free(self.path / file.name)
                if whole or file.name != METRICS_FILE:
                    file.replace(self.path / file.name)
            except (OSError, LagwiseError):
                whole = False
        if not whole:
            warn([f"Not all of the earlier run could be put back. The rest is in {self.earlier}."])
        self._tidy()

    def _tidy(self) -> None:
        """Forget the files that are gone, and remove the folders that are empty."""
        present = {_checksum(file) for file in self._own(self.path) + self._own(self.earlier)}
        self._checksums = {
            line
            for line in self._checksums
            if line in present or line.partition("  ")[2] not in self._names
        }
        with suppress(LagwiseError):
            self._save_checksums()
        for emptied in (self.earlier, self.path / CHECKPOINTS):
            with suppress(OSError):
                emptied.rmdir()

    def _save_checksums(self) -> None:
        write_file(self.path / CHECKSUMS_FILE, "\n".join([*sorted(self._checksums), ""]))


def holds_a_finished_run(folder: Path) -> bool:
    """Judged by its config and its scores, since a run with no checksums shows nothing else."""
    try:
        config, scores = ((folder / name).read_bytes() for name in (CONFIG_FILE, METRICS_FILE))
    except OSError:
        return False
    return b"_target_: lagwise.Recipe" in config and b'"warnings": [' in scores


def _is_plain(file: Path) -> bool:
    return file.is_file() and not file.is_symlink()


def _checksum(file: Path, name: str | None = None) -> str:
    with writing(file), file.open("rb") as content:
        return f"{hashlib.file_digest(content, 'sha256').hexdigest()}  {name or file.name}"


def _discard(files: Collection[Path]) -> bool:
    """Remove every file that can be removed, and return whether that was all."""
    for file in files:
        with suppress(OSError):
            file.unlink()
    return not any(file.exists() for file in files)
