"""The totals and the joint futures that a command's config asks for."""

from dataclasses import replace

from omegaconf import DictConfig

from lagwise.cli.config import plain
from lagwise.core.errors import LagwiseError, require_integer
from lagwise.data.panel import Panel
from lagwise.forecasting.prediction import ending_at, ending_together
from lagwise.forecasting.request import NO_DISTRIBUTION
from lagwise.forecasting.sums import Summing, usual_groupings, usual_summing
from lagwise.forecasting.totals import planned_sums
from lagwise.settings.plan import Plan


def asks_for_totals(cfg: DictConfig) -> bool:
    return cfg.totals.over not in ("auto", None) or cfg.totals.by is not None


def summing_of(cfg: DictConfig, panel: Panel, plan: Plan) -> Summing | None:
    """What a run adds up. All that would be refused is refused now, before the fit."""
    if cfg.sample.paths is not None:
        require_integer("sample.paths", cfg.sample.paths)
    if not plan.recipe.validate and (asks_for_totals(cfg) or cfg.sample.paths):
        raise LagwiseError(NO_DISTRIBUTION)
    steps, panel = plan.steps_for(panel.schema), ending_at(panel, cfg.origin, [])
    if not asks_for_totals(cfg):
        return (
            usual_summing(panel, list(steps)) if cfg.totals.over and plan.recipe.validate else None
        )
    over = "horizon" if cfg.totals.over in ("auto", None) else cfg.totals.over
    summing = Summing.of(over, plain(cfg, "totals.by"), panel.schema)
    summing = replace(summing, by=summing.by or usual_groupings(panel))
    panel = ending_together(panel, steps[-1], []) if summing.by else panel
    planned_sums(summing, panel, plan.outputs(panel.schema), [])
    return summing


def scored_sums(cfg: DictConfig, summing: Summing | None, panel: Panel) -> Summing | None:
    """Groups are scored only if they were named, as that cuts all series at one time."""
    named = cfg.totals.by is not None or panel.schema.hierarchy
    return summing if summing is None or named else replace(summing, by=None)
