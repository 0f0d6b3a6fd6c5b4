"""A sweep's picture: a panel for each group of comparable jobs, with the best job on top."""

import io
import textwrap
import warnings
from collections.abc import Mapping, Sequence

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lagwise.cli.sweep_jobs import Outcome
from lagwise.cli.terminal import shown
from lagwise.report.style import NumberTicks

MOST_PANELS = 12
MOST_JOBS = 30
LINE_LENGTH = 70
BEST, OTHERS = "#d55e00", "#0072b2"


def plot(groups: Mapping[str, Sequence[Outcome]]) -> bytes:
    """A PNG. Each group's jobs come ranked."""
    panels = list(groups.items())[:MOST_PANELS]
    heights = [1.0 + 0.27 * min(len(jobs), MOST_JOBS) for _, jobs in panels]
    image = io.BytesIO()
    # Dollar signs in users' text are not mathematics, and a glyph that the font lacks is no fault.
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(6, sum(heights)))
        grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
        figure.subplots_adjust(hspace=0.8 / min(heights))
        for axes, (name, jobs) in zip(grid[:, 0], panels, strict=True):
            _panel(axes, name, jobs)
        note = f"; {MOST_PANELS} of {len(groups)} groups" if len(groups) > MOST_PANELS else ""
        grid[-1, 0].set_xlabel(f"validation error (lower is better){note}")
        figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    return image.getvalue()


def _panel(axes: Axes, name: str, jobs: Sequence[Outcome]) -> None:
    title = name + (f" (best {MOST_JOBS} of {len(jobs)})" if len(jobs) > MOST_JOBS else "")
    jobs = jobs[:MOST_JOBS]
    for place, job in enumerate(jobs):
        if job.validation_error is None:
            text = "not validated" if job.status == "finished" else job.status
            axes.text(0.01, place, text, transform=axes.get_yaxis_transform(), va="center")
        else:
            point = (job.validation_error, place)
            axes.plot(*point, "o", color=OTHERS if place else BEST)
            axes.annotate(shown(point[0]), point, (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(jobs)), [_label(job) for job in jobs])
    axes.set_ylim(len(jobs) - 0.5, -0.5)
    axes.margins(x=0.2)
    axes.xaxis.set_major_formatter(NumberTicks())
    axes.grid(axis="y", color="0.93")
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(textwrap.fill(title, LINE_LENGTH), loc="left", fontsize="medium")


def _label(job: Outcome) -> str:
    # What defines the problem is in the panel's title.
    text = " ".join(
        f"{key}={shown(value)}" for key, value in job.settings.items() if key not in job.problem
    )
    if len(text) > LINE_LENGTH:
        text = f"{text[:LINE_LENGTH]}…"
    return f"{text}  #{job.number}"
