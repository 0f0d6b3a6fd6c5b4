"""Every threshold by which the defaults decide something, in one place.

The numbers that define a method, such as the grid of exponential smoothing, stand with that method.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    """Chosen on splits inside the training rows of public series, and on simulated ones."""

    # --- Candidate inputs ---
    # The newest lags are always offered. With no season, their mean is the recent level.
    recent_lags: int = 12
    # The window of `lags=auto`, if the seasons ask for no more and the series allows it.
    min_window: int = 24
    # In a window of up to this, with no long season, every lag is offered.
    max_dense_window: int = 36
    # Of the lags that lie whole seasons before a step, so many are offered.
    max_seasonal_lags: int = 7
    # A known column is offered at the step, and at so many steps before it.
    known_run_up: int = 3
    # In a short series, training uses origins that have only so many rows behind them.
    min_history: int = 3
    # Earlier years are offered once validation has one to learn from.
    min_weeks_for_earlier_years: int = 78
    # With no dates, a season needs this autocorrelation.
    min_season_correlation: float = 0.15
    # The share of series without a season that may be given one.
    false_season_rate: float = 0.001
    # The share of series that may be given a kind of day which has no effect on them,
    false_day_rate: float = 0.01
    # and the most kinds that any is given.
    max_kinds_of_day: int = 6
    # A jump after a flat window teaches nothing. So a scaled target is left out beyond this many
    # times their 99th percentile.
    max_scaled_target: float = 50.0

    # A horizon of so many days calls for a yearly pattern, which needs so many years.
    yearly_horizon_days: int = 60
    yearly_pattern_years: int = 2
    # An interruption lasts over this many times as long as its column's usual spell, and moves the
    # target by over this many times its usual change.
    interruption_ratio: float = 2.0

    # --- Validation ---
    # Each fold is this share of a series.
    fold_share: float = 0.2
    # Folds are added, going back in time, until they hold so many rows.
    wanted_validation_rows: int = 600
    # Or until there are so many.
    max_folds: int = 3
    # Settings are chosen on the newest folds. One that trains on less favours too few inputs.
    search_folds: int = 2
    # A fold with fewer windows before it validates no trained model.
    min_training_windows: int = 20
    # Cutting all series at one moment must leave this share of their training rows.
    min_share_before_common_cut: float = 2 / 3
    # A fold scores a sample of so many series,
    validation_series: int = 1500
    # and of so many origins for each of them,
    origins_per_series: int = 20
    # or of so many in all if that is more.
    validation_origins: int = 3000
    # Weights and scales are fitted to a sample of so many errors.
    max_errors_fitted: int = 30_000
    # Enough origins to give those calibrate the intervals, within these numbers. Each is replayed.
    calibration_origins: tuple[int, int] = (1500, 3000)
    # Validation fits get this share of the iterations, as the rest changes their errors little,
    validation_effort: float = 0.5
    # and so many rows, unless `max_rows` is set.
    validation_rows: int = 70_000

    # --- Choosing settings ---
    # Settings are compared on so many of the steps,
    trial_steps: int = 3
    # on so many rows, which also rank inputs, fit features and find the usual size of a target,
    trial_rows: int = 10_000
    # or so many where a linear model will do;
    linear_trial_rows: int = 4000
    # at so many of a fold's origins,
    trial_origins: int = 6000
    # and with this share of the iterations.
    trial_effort: float = 0.35
    # A wider set of inputs, or doing without a group of them, must cut the error by this share.
    min_gain: float = 0.01
    # So must the flexible network, which is slower to train.
    min_flexible_gain: float = 0.05
    # Up to so many rows times steps, choices are noisy and fits are cheap, so two normalisations
    # are kept.
    max_cells_for_two_normalisations: int = 60_000
    # With fewer training rows, a linear model takes the default network's place,
    min_network_rows: int = 200
    # unless its error at step 1 is this much above that of nearest neighbours
    nonlinear_margin: float = 0.25
    # among so many of the newest values.
    nonlinear_lags: int = 3

    # --- Pruning ---
    # The numbers of inputs that are tried.
    pruning_sizes: tuple[int, ...] = (1, 2, 3, 5, 8, 12, 17, 24, 34, 48, 68, 96)
    # Each input that is dropped may raise the validation error by this share,
    error_per_input_saved: float = 0.001
    # and all together by this.
    max_pruning_error: float = 0.025
    # Brief training favours the smaller of two large sets, so from here the next size is taken.
    round_up_from_size: int = 12
    # Many series need more inputs than one stretch of time shows.
    min_inputs_for_many_series: int = 17
    # The copy of a model that ranks its inputs trains on so many rows, times 1 plus its weight.
    pilot_rows: int = 50_000
    # An event in a smaller share of the rows is ranked as if it had this share.
    rare_event_share: float = 0.03

    # --- The ensemble's weights ---
    # A local model's prior weight is 1. The trained members share trained_prior * rows / (rows +
    # trained_prior_rows).
    trained_prior: float = 2.0
    trained_prior_rows: int = 100
    # Within that, a linear model has this weight beside a network's 1.
    linear_prior: float = 0.15
    # A model among the user's `members` has this share of it on top.
    added_model_prior: float = 0.5
    # The prior weight of the best baseline.
    baseline_prior: float = 0.25
    # Growth seldom keeps its rate, so a baseline with growth must be this many times as accurate.
    growth_margin: float = 2.0
    # How much each horizon's worth of validation counts against the prior weights.
    validation_strength: float = 1.5
    # Every member keeps this, so that it can take over when the others fail.
    min_weight: float = 0.003
    # The settings of `ByRecentErrors`, which a model file stores.
    recent_error_power: float = 6.0
    recent_half_life: float = 1.0
    recent_tolerance: float = 1.5

    # --- A pretrained model ---
    # It reads at most so many of the newest rows.
    pretrained_rows: int = 2048
    # It is validated on as many origins as have so many values behind them, over all columns,
    pretrained_validation_values: int = 150_000
    # within these numbers.
    pretrained_origins: tuple[int, int] = (24, 300)
    # That sample counts for this share of its size, so that the weight leans to even.
    costly_validation_share: float = 0.5

    # --- Replaying recent forecasts ---
    # The replay reaches so many horizons back,
    replay_horizons: int = 6
    # within these numbers of rows.
    replay_rows: tuple[int, int] = (150, 600)
    # It has enough origins to give so many errors,
    replay_errors: int = 400
    # within these numbers,
    replay_origins: tuple[int, int] = (16, 60)
    # and so many over all series, which may halve the least.
    max_replay_origins: int = 100_000
    # Distances grow as this power of their number, so newer origins lie closer together.
    replay_spacing_power: float = 1.6

    # --- Learning the intervals ---
    # How far the logarithm of a series' error scale is expected to stray from validation's.
    scale_spread: float = 0.2
    # So many independent errors count as much as the logistic shape;
    prior_shape_errors: float = 40.0
    # and so many at one step as much as the shape of all steps.
    step_shape_errors: float = 100.0
    # With n independent errors, the logistic shape is wider by this over sqrt(n).
    small_sample_inflation: float = 0.8
    # A median within this share of the typical error is left at the forecast.
    min_median_shift: float = 0.12
    # So many intermittent demands count as much as their log-normal shape.
    prior_shape_demands: float = 10.0
    # The two-part distribution is dropped if its median has this many times the model's error,
    max_intermittent_error_ratio: float = 1.1
    # over at least so many values.
    min_intermittent_values: int = 50

    # --- Learning how errors depend on each other ---
    # The errors of at most so many steps are read.
    dependence_steps: int = 48
    # Series fall into so many classes by how long their departures last.
    persistence_classes: int = 3
    # A series counts by the size of its errors, up to this quantile of the sizes.
    max_size_quantile: float = 0.95
    # Up to so many series also get a correlation for each pair,
    max_paired_series: int = 100
    # if those correlations exceed chance by so many standard errors.
    pair_standard_errors: float = 2.0
    # A total's interval is taken from as many futures as hold so many values over all series,
    sampled_values: int = 20_000_000
    # within these numbers.
    paths: tuple[int, int] = (200, 2000)

    # --- Reconciling a hierarchy ---
    # The ways of reconciling are validated at as many times as give so many forecasts,
    hierarchy_origins: int = 6000
    # within these numbers.
    hierarchy_times: tuple[int, int] = (4, 40)

    # A saved model reads all those below too. Changing one changes its forecasts.

    # --- Reading the newest values, for the intervals ---
    # Four seasons are read, within these numbers of rows.
    condition_rows: tuple[int, int] = (120, 240)
    # The half-lives, in values, of what is recent and of what is usual.
    short_half_life: float = 8.0
    long_half_life: float = 40.0
    # A series is intermittent with this share of zeros,
    min_zero_share: float = 0.15
    # if its typical change is this share of its mean.
    min_erratic_change: float = 0.6
    # Above this mean, whole numbers are as good as continuous.
    max_count_mean: float = 30.0
    # A series' drift is its change over whole seasons that span so many steps.
    min_drift_steps: int = 12
    # The mean is of errors cut off at so many widths of the 80% interval.
    mean_clip_widths: float = 10.0
    # All replayed errors set the scale, and those of this newest share may then correct it,
    newest_replay_share: float = 0.25
    # if they depart from it by so many standard errors.
    scale_standard_errors: float = 2.0

    # A target that has risen so often, and has never fallen, is taken never to fall.
    min_rises: int = 24
    # With fewer values, a series is forecast by their mean.
    min_values: int = 8
    # Where the newest values are missing, the error grows by at least this power of the steps.
    min_error_growth: float = 0.15
    # The error grows by this share where a known column is a whole range beyond that of training.
    widening_per_range: float = 2.0

    # --- Telling that a model has become worse ---
    # It is judged on the newest rows since its fit: so many horizons, but at least the longest
    # season and so many rows,
    watched_horizons: int = 2
    min_watched_rows: int = 28
    # from at most so many origins, or so many if a member is costly.
    max_watched_origins: int = 2000
    max_costly_watched_origins: int = 50
    # Its error must be this many times that of validation,
    worse_error_ratio: float = 1.5
    # and so many standard errors above it.
    worse_standard_errors: float = 2.0
    # No one error counts as more than so many of validation's, so that a wild value is no alarm.
    max_watched_error: float = 6.0

    # --- Gaps ---
    # A gap is estimated from so many earlier seasons.
    gap_seasons: int = 4

    # --- Disturbances ---
    # Changes are measured between the means of so many values, so that a gradual one shows too.
    jump_spans: tuple[int, ...] = (1, 3, 9)
    # A change is a jump if it is this many times the largest before it,
    jump_ratio: float = 3.0
    # or between means, this many times;
    gradual_jump_ratio: float = 2.0
    # or this many times the largest value.
    jump_value_ratio: float = 100.0
    # A change between means must be twice as large again if only so many spans came before it.
    few_spans: float = 6.0
    # The drop to a series' first zero counts so many times for each zero of a short run.
    first_zero_weight: float = 2.0
    # A departure has ended once it is below this share of its depth.
    departure_share: float = 1 / 3
    # A wild value needs this many times the largest change,
    wild_ratio: float = 5.0
    # and a run of them that is as long as an episode this many times.
    wild_run_ratio: float = 25.0
    # Such a run has at most so many values.
    max_wild_run: int = 7
    # A new level has at least so many.
    min_lasting_values: int = 3
    # An episode has at most so many, or two seasons; and never more than a year.
    max_episode: int = 60
    # Zeros at the end are an outage for so many days, and after that the end of the series.
    max_outage_days: int = 7
    # The chance that the newest values, which were set aside, are a new level after all.
    possible_shift_chance: float = 0.25
    # A yearly event may move by this share of a year.
    moving_feast_years: float = 0.1
    # The usual change is first taken from so many values,
    opening_values: int = 24
    # and a series with fewer than this is not examined.
    min_examined_values: int = 10
    # A launch needs so many zeros before it,
    min_zeros_before_launch: int = 6
    # and so many values after it.
    min_values_after_launch: int = 8
    # A series with more jumps is made of them, and is examined no further.
    max_jumps: int = 200
    # A known column explains a jump where it moves by this many times its mean change.
    event_ratio: float = 3.0


THRESHOLDS = Thresholds()
