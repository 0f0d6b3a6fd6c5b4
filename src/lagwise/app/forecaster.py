"""A forecaster's settings, and how it is fitted, updated, scored, saved and loaded."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from typing import TYPE_CHECKING, Any, Self

from lagwise.app.model_file import load_model, model_content
from lagwise.app.prediction import Columns, Prediction
from lagwise.app.state import ONLY_A_SAMPLE, Tables
from lagwise.core.deadline import time_allowed
from lagwise.core.errors import LagwiseError, naming_typos, require_choice, warn
from lagwise.core.files import write_file
from lagwise.core.frequency import require_length
from lagwise.core.notices import Notice
from lagwise.core.parallel import Compute
from lagwise.core.progress import Monitor, Relay
from lagwise.data.dataset import TABLE_OPTIONS, as_panel, takes_table_options
from lagwise.data.new_rows import with_new_rows
from lagwise.data.panel import Panel
from lagwise.data.source import Table
from lagwise.ensemble.schedule import Schedule, run_backtest
from lagwise.ensemble.series import fit_panel
from lagwise.evaluation import watch
from lagwise.evaluation.backtest import Backtest, evaluate
from lagwise.features.base import Family
from lagwise.features.special_days import lost_holidays
from lagwise.forecasting import history as histories
from lagwise.forecasting.fitted import Fitted
from lagwise.forecasting.plan import Plan, Recipe
from lagwise.forecasting.request import NO_DISTRIBUTION, Request
from lagwise.forecasting.sums import Summing
from lagwise.optim import Optimizer
from lagwise.regression.model import Model
from lagwise.selection import Selector
from lagwise.settings import make_plan, with_setting

if TYPE_CHECKING:
    from lightning.pytorch import Callback
    from lightning.pytorch.loggers import Logger

Names = str | Sequence[str]
# The share of each series that is held out, unless the user says otherwise.
DEFAULT_TEST = 0.2


@dataclass(eq=False)
class Forecaster(Prediction):
    """Selects the inputs that matter for each step ahead, trains on them, and forecasts.

    Args:
        horizon: 24 for steps 1 to 24, a duration such as "6 months", or a list of steps. By default
            the frequency decides.
        lags: A number offers lags 1 to that number. "auto" offers the recent and seasonal ones.
        strategy: "direct", "recursive" or "dirrec".
        selector: "sisal", "sisal_bootstrap", "forward", "forward_backward", "lasso" or "none"; or
            an object of `lagwise.selection`.
        model: "mlp", "multi_output", "quantile", "linear", "lasso", "knn", "mixture", "experts",
            "trees", "ets", "theta" or "arima"; an object of `lagwise.models`; or a scikit-learn
            regressor.
        optimizer: "auto", "lbfgs", "adam" or "lm"; or an object of `lagwise.optim`.
        seed: The same seed on the same machine gives the same result.
        features: Families of generated inputs: names, or objects of `lagwise.features`.
        pca: Replaces past inputs by so many principal components, or by a share of their variance.
        levels: The prediction intervals to give by default, in percent.
        shared: With many series, one model for all; if false, one for each.
        recipe: What surrounds the model: the target's scaling, the calendar, the ensemble.
        trainer: Where training runs.
        quantiles: The quantiles to give by default, between 0 and 1.
        point: Whether `forecast` estimates the "median" or the "mean". Only means add up.
        max_inputs: The most inputs that a step may use, over the whole ensemble.
        members: Further models that join the ensemble, each as for `model`, or a `Method` of
            `lagwise.members`. Validation gives them their weights.
        pretrained: A Chronos model that joins it too: a name on the Hugging Face hub, or a folder.
        effort: "quick" takes smaller samples, and tries fewer settings and members.
        time_limit: The seconds that a fit may take. It keeps the largest effort that ends in time.
        gap: The steps, or the duration, between the origin and the horizon.

    Attributes:
        selection_: The inputs that each step kept.
        choices_: What validation chose: the ensemble's members and their weights.
        leaderboard_: Each member's validation error, weight and time.
        settings_: The leading model's neurons, weight decay or neighbours at each step.
        sensitivity_: How much each input moves the forecast.
        validation_error_: The mean absolute error on the validation folds.
        last_forecasts_: After an update, the forecasts of its rows beside their truth.
        notices_: All that was said, as a table of `kind`, `level`, `id` and `text`.
        notes_: What was understood of the data.
        warnings_: What was filled, dropped or skipped.

    Examples:
        >>> from lagwise import Forecaster, load_laser
        >>> forecaster = Forecaster(horizon=3, lags=12, model="linear").fit(load_laser()[:1000])
        >>> forecast = forecaster.predict(levels=[80])
        >>> list(forecast.columns), forecast["time"].tolist()
        (['time', 'step', 'forecast', 'lower_80', 'upper_80'], [1000, 1001, 1002])
    """

    horizon: int | str | Sequence[int] | None = None
    lags: int | str = "auto"
    strategy: str = "direct"
    selector: str | Selector = "sisal"
    model: str | Model | Any = "mlp"
    optimizer: str | Optimizer = "auto"
    seed: int = 0
    features: Sequence[str | Family | Mapping[str, Any]] = ()
    pca: float | None = None
    levels: Sequence[float] = ()
    shared: bool = True
    recipe: Recipe = field(default_factory=Recipe)
    trainer: Compute = field(default_factory=Compute)
    quantiles: Sequence[float] = ()
    point: str = "median"
    max_inputs: int | None = None
    members: Sequence[Any] = ()
    pretrained: str | os.PathLike | None = None
    effort: str = "normal"
    time_limit: float | None = None
    gap: int | str = 0

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Returns the constructor's arguments by name. scikit-learn's `deep` changes nothing."""
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}

    def set_params(self, **settings: Any) -> Self:
        """Change `settings` for the next fit, as `lags` or `model__neurons`. Returns itself."""
        changed = self.get_params()
        # Sorted, so that a new model is in place before its own settings.
        for path, value in sorted(settings.items()):
            name, _, nested = path.partition("__")
            require_choice("A setting of Forecaster", name, changed)
            changed[name] = with_setting(name, changed[name], nested, value) if nested else value
        vars(self).update(changed)
        return self

    def plan(self) -> Plan:
        """Returns the arguments checked and resolved, or raises LagwiseError for a bad one."""
        settings = self.get_params()
        del settings["levels"], settings["quantiles"], settings["point"]
        plan = make_plan(**settings)
        if not (self.request().only_median or plan.recipe.validate):
            raise LagwiseError(NO_DISTRIBUTION)
        return plan

    @takes_table_options
    def fit(
        self,
        table: Table | Panel,
        target: Names | None = None,
        *,
        monitor: Monitor | None = None,
        callbacks: "Callback | Sequence[Callback] | None" = None,
        logger: "Logger | Sequence[Logger] | None" = None,
        **table_options: Any,
    ) -> Self:
        """Learn from every row of a table.

        Args:
            table: A pandas, polars or Arrow table, a Series, a 1-D array, a path or an open file.
            target: The column or columns to forecast. By default, the only numeric one.
            monitor: Is told of progress, and names a folder for checkpoints.
            callbacks: Lightning callbacks for the Trainer that trains the saved networks.
            logger: A Lightning logger for that Trainer, which gets `train_loss`, `val_loss` and
                `val_mae`.
            **table_options: What describes the table, such as `time`, `known` or `id`: the keywords
                of [`build_dataset`][lagwise.data.dataset.build_dataset].

        Returns:
            This forecaster, fitted.
        """
        plan, monitor = self.plan(), monitor or Monitor()
        with time_allowed(plan.time_limit):
            data = as_panel(table, target=target, **table_options)
            warn(filter(None, [plan.unsavable]))
            if callbacks or logger:
                monitor = Relay(monitor, callbacks, logger)
            self.adopt(fit_panel(data, monitor, plan), data)
        if callbacks and isinstance(monitor, Relay) and not monitor.trainings:
            text = "No network was trained in this process, so no callback ran."
            self.history_.warnings.append(Notice("no_effect", text))
        warn(self.history_.warnings)
        self.history_.warnings.extend(filter(None, [plan.unsavable]))
        return self

    def adopt(self, fitted: Fitted, data: Panel) -> Self:
        """Become the result of a fit that was made elsewhere, as by a Lightning head.

        Args:
            fitted: What was learned.
            data: The series whose ends are kept to forecast from.

        Returns:
            This forecaster, fitted.
        """
        warnings = list(data.warnings)
        # Drop the series that the fit skipped. It has already warned of them.
        panel = data.only(fitted.covers(data) | fitted.new(data, data.ends))
        panel = histories.served(panel, fitted, warnings)
        # Examined whole, since the end alone could not tell a wild value from a usual one.
        kept = histories.recent(fitted.repairs.examined(panel), fitted)
        warnings += fitted.notes
        self._keep(fitted, replace(data, series=kept, warnings=warnings, row_order=False))
        return self

    @naming_typos
    def update(
        self, rows: Table, *, extra: Tables = (), reading: Mapping[str, Any] | None = None
    ) -> Self:
        """Take new rows into the kept history, with no refit. A failed update changes nothing.

        `notes_` then says how the last forecasts did, and `last_forecasts_` holds them. A warning
        says if the model has become clearly worse than at its validation.

        Args:
            rows: The rows since the history's end, of any series. Those at earlier times correct
                the history, and those with an empty target give the known columns' future.
            extra: The new rows of the further tables.
            reading: Options of `read_table`, such as {"sheet": "May"}.

        Returns:
            This forecaster, whose `predict` now starts after the new rows.

        Examples:
            >>> from lagwise import Forecaster, load_laser
            >>> laser = load_laser()
            >>> forecaster = Forecaster(horizon=3, lags=12, model="linear").fit(laser[:1000])
            >>> forecaster.update(laser[1000:1005]).predict()["time"].tolist()
            [1005, 1006, 1007]
        """
        fitted, held = self.fitted_, self.history_
        if held.is_sample:
            raise LagwiseError(f"New rows alone will not do. {ONLY_A_SAMPLE}")
        data = with_new_rows(held, rows, extra=extra, reading=reading)
        warnings = list(data.warnings)
        histories.served(data, fitted, warnings)
        panel = fitted.repairs.examined_again(held, data, warnings)
        data = replace(data, series=list(panel.series), warnings=warnings)
        data, scores = reviewed(fitted, held, data, self.request())
        self._keep(fitted, replace(data, series=histories.recent(panel, fitted)), scores)
        warn(self.history_.warnings)
        return self

    @takes_table_options
    def backtest(
        self,
        table: Table | Panel,
        target: Names | None = None,
        *,
        test: float | str | date = DEFAULT_TEST,
        stride: int | str | None = None,
        at: str | None = None,
        refit: int | None = None,
        window: int | str | None = None,
        levels: Sequence[float] | None = None,
        quantiles: Sequence[float] | None = None,
        over: int | str | None = None,
        by: Columns | None = None,
        statistic: str = "sum",
        monitor: Monitor | None = None,
        **table_options: Any,
    ) -> Backtest:
        """Fit before the newest rows, and forecast through them. This forecaster is not changed.

        Args:
            table: As in `fit`. If no column is named, a fitted forecaster takes its own.
            target: As in `fit`, like `monitor` and the `table_options`.
            test: The tail of each series to forecast through: a share, a count of rows, a
                duration, or its first time.
            stride: The steps or the duration from one origin to the next. By default, the horizon.
            at: The local time of day of each origin, such as "09:00".
            refit: Fit again after so many origins. By default, never.
            window: Fit on only the newest rows: a count or a duration. By default, on all so far.
            levels: Prediction intervals in percent. By default, the constructor's.
            quantiles: Quantiles between 0 and 1. By default, the constructor's.
            over: Also score sums, as `totals` gives them with this, `by` and `statistic`.

        Returns:
            Every forecast beside its truth and the baselines, and their scores.

        Examples:
            >>> from lagwise import Forecaster, load_laser
            >>> forecaster = Forecaster(horizon=3, lags=12, model="linear")
            >>> forecaster.backtest(load_laser()[:1000], test=300).by_step["step"].tolist()
            [1, 2, 3]
        """
        plan = self.plan()
        extra = table_options.pop("extra", ())
        if hasattr(self, "_fitted") and target is None and not _any_given(table_options):
            data = self._data(table, extra)
        else:
            data = as_panel(table, target=target, extra=extra, **table_options)
        schedule = Schedule.of(test, stride, refit, window, at)
        request = self.request(levels, quantiles)
        summing = Summing.asked(over, by, statistic, data.schema)
        result = run_backtest(data, plan, schedule, request, monitor or Monitor(), summing)
        return _warned(result, data.warnings)

    @naming_typos
    def evaluate(
        self,
        history: Table | Panel,
        start: int | None = None,
        stride: int | str = 1,
        *,
        extra: Tables = (),
    ) -> Backtest:
        """Score this fitted model, with no refit.

        Args:
            history: The table to forecast through. It also gives MASE its scale.
            start: The first row to forecast. By default, the one after the first whole window.
            stride: The steps or the duration from one origin to the next.
            extra: The further tables that go with `history`.

        Returns:
            Every forecast beside its truth and the baselines, and their scores.
        """
        fitted, panel = self.fitted_, self._data(history, extra)
        warnings = [*panel.warnings, *lost_holidays(fitted)]
        steps = panel.schema.frequency.steps_in(require_length("stride", stride))
        origins = histories.scorable(panel, fitted, start, steps, warnings)
        return _warned(evaluate(fitted, panel, panel, origins, self.request()), warnings)

    def save(self, path: str | os.PathLike) -> None:
        """Write the model file, which holds no pickle.

        Args:
            path: The file to write. An earlier one is replaced only once the new one is whole.
        """
        write_file(path, self.file_content())

    def file_content(self) -> bytes:
        """Returns what `save` writes."""
        return model_content(self.get_params(), self.fitted_, self.history_)

    @classmethod
    def load(cls, path: str | os.PathLike, pretrained: str | os.PathLike | None = None) -> Self:
        """Open a model file of this or any earlier release.

        Args:
            path: The file that `save` wrote.
            pretrained: The folder of its pretrained model, if it was saved on another machine or
                that folder has moved.

        Returns:
            The fitted forecaster.
        """
        settings, fitted, history = load_model(path, cls.__dataclass_fields__, pretrained)
        forecaster = cls(**settings)
        forecaster._keep(fitted, history)
        return forecaster


def reviewed(
    fitted: Fitted, held: Panel, data: Panel, request: Request
) -> tuple[Panel, Backtest | None]:
    """The data with notes on the accuracy since the `held` rows, and the scored forecasts."""
    from lagwise.report import summary
    from lagwise.report.accuracy import Accuracy

    seen = histories.rows_held(held, data)
    try:
        scores = watch.last_forecasts(fitted, data, seen, request)
        warnings = watch.decline(fitted, data, seen)
    except LagwiseError as error:
        scores = None
        warnings = [Notice("not_scored", f"The last forecasts could not be scored. {error}")]
    template = f"{data.subject} no new value, so the forecast begins where it did."
    warnings += data.notices(seen >= data.lengths, "no_new_rows", template)
    notes = list(data.notes)
    if accuracy := Accuracy.of(scores, data):
        notes.append(Notice("last_forecasts", summary.last_forecasts(accuracy, data.schema)))
    return replace(data, notes=notes, warnings=data.warnings + warnings), scores


def _warned(result: Backtest, of_data: list[Notice]) -> Backtest:
    result.warnings[:0] = of_data
    warn(result.warnings)
    return result


def _any_given(table_options: Mapping[str, Any]) -> bool:
    """An empty list counts only where it differs from the default, as `missing=[]` does."""
    for name, value in table_options.items():
        default = TABLE_OPTIONS[name].default
        if value is not default and (default != () or len(value) > 0):
            return True
    return False
