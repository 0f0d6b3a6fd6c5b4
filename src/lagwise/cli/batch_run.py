"""What a training run does otherwise when its table is taken in batches."""

import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lagwise import __version__
from lagwise.app.batches import Batches, LargeTable, discard_batches, fingerprint
from lagwise.app.run import BASELINES, BatchResults, BatchWork, Scoring, Wanted
from lagwise.cli.config import load_data, plain, reading_options
from lagwise.cli.folder import CHECKPOINTS, RunFolder
from lagwise.cli.output import require_parquet
from lagwise.data.panel import Panel
from lagwise.data.roles import as_list
from lagwise.data.writing import csv_text
from lagwise.errors import LagwiseError
from lagwise.files import replacing
from lagwise.fitting.backtest import end_of_training
from lagwise.names import require_name
from lagwise.report import summary
from lagwise.report.accuracy import coverage_in
from lagwise.report.findings import Findings
from lagwise.report.sentences import held, number
from lagwise.runtime.compute import Compute
from lagwise.runtime.monitor import Monitor

TABLES = ("forecast", "explanation", "totals", "sample", "scores")
WARNINGS_FILE = "warnings.csv"
BATCH_FILES = (*(f"{name}.parquet" for name in TABLES), WARNINGS_FILE)
SCORES_KEY = "all_series"


@contextmanager
def training_data(
    cfg: DictConfig, folder: Path, table: LargeTable | None
) -> Iterator[tuple[Panel, float, Batches | None]]:
    """As `load_data`. Of a large table it is the first batch, and a refusal leaves no copies."""
    if table is None:
        yield *load_data(cfg), None
        return
    # Before the split, which takes minutes.
    require_parquet(cfg.out)
    for role in () if cfg.data.extra else ("target", "known", "past", "static"):
        for name in as_list(plain(cfg, f"data.{role}")):
            require_name(name, table.files.columns, f"data.{role}")
    batches = table.split(as_list(plain(cfg, "data.extra")), cfg.data.future, folder / CHECKPOINTS)
    try:
        first = batches.each[0]
        data, test = load_data(cfg, path=first.table, extra=first.extra, future=first.future)
        if periods := batches.periods(data.schema, reading := reading_options(cfg)):
            data = replace(data, series=first.panel(data.schema, reading, periods).series)
        yield replace(data, is_sample=True), test, replace(batches, events=periods)
    except BaseException:
        if batches.fresh:
            discard_batches(folder / CHECKPOINTS)
        raise


def through_batches(
    cfg: DictConfig,
    folder: RunFolder,
    batches: Batches,
    findings: Findings,
    test: float,
    compute: Compute,
    monitor: Monitor,
) -> tuple[Findings, dict[str, Any]]:
    """Write all series' tables. Returns what to tell of the sample, and the scores of all."""
    summing, scoring = None if findings.summing == "auto" else findings.summing, None
    if findings.backtest and findings.scored:
        scoring = Scoring(findings.scored, test, end_of_training(findings.panel, test))
    tables = ["forecast", "explanation"] if cfg.explanation else ["forecast"]
    work = BatchWork(
        findings.fitted,
        findings.schema,
        reading_options(cfg),
        batches.events,
        findings.request,
        cfg.origin,
        Wanted(tables, summing, **cfg.sample),
        scoring,
    )
    name = fingerprint([], OmegaConf.to_yaml(cfg), __version__)
    results = BatchResults.of(work, batches, name, compute, monitor)
    for table in TABLES:
        results.write(table, folder.replacing(f"{table}.parquet"))
    folder.write(WARNINGS_FILE, csv_text(results.warnings_by_batch))
    # Skip group totals: the sample is only part of each group.
    findings = replace(findings, summing=summing and replace(summing, by=None))
    topics = {warning.topic for warning in results.warnings}
    warnings = results.warnings + [w for w in findings.data.warnings if w.topic not in topics]
    scope = "The rest of this summary is of the sample that the model was fitted on."
    preface = " ".join(filter(None, [results.words, _held_out(results.scores), scope]))
    findings = replace(findings, data=replace(findings.data, warnings=warnings), preface=preface)
    return findings, {SCORES_KEY: {"forecast": results.series, "held_out": results.scores}}


def _held_out(scores: Mapping[str, float]) -> str:
    if "mase" not in scores:
        return ""
    rival = min(BASELINES, key=lambda name: scores.get(f"{name}_mase", math.inf))
    coverage = coverage_in(scores)
    return (
        f"From one held-out origin in each of {scores['series']:,} series, the scaled error (MASE) "
        f"was {number(scores['mase'])}, against {number(scores[f'{rival}_mase'])} for "
        f"{summary.BASELINES[rival]}." + (f" The {held(coverage)}." if coverage else "")
    )


def copy_forecast(folder: RunFolder, out: str) -> None:
    if not (source := folder.path / "forecast.parquet").is_file():
        raise LagwiseError(f"There is no forecast to write to {out}: see data.future.")
    with replacing(out) as temporary:
        shutil.copyfile(source, temporary)
