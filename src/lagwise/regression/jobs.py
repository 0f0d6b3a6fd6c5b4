"""Training as a sequence of resumable jobs.

Whatever trains is written as a generator, a `Program`, that yields each job and goes on once the
job is done. Whoever runs the program decides how: in a plain loop, or under Lightning's Trainer.
Programs are deterministic, so a resumed run replays one and gives each job its saved state.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from typing import Any, TypeVar

T = TypeVar("T")


class Job(ABC):
    """An iterative fit that advances in short rounds."""

    # Whether it only serves to compare options, and its result is then thrown away.
    trial = False

    @property
    @abstractmethod
    def progress(self) -> float:
        """The share of the work that is behind it: 1 once it is done, and not before."""

    @property
    @abstractmethod
    def loss(self) -> float:
        """A typical member's training loss, for monitoring."""

    @abstractmethod
    def advance(self) -> None:
        """Work for a round: a fixed count of iterations, worth some tens of milliseconds."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain numbers: all that is needed to go on, or the result once done."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a `state` that `state_dict` gave."""

    @property
    def done(self) -> bool:
        """Whether nothing is left to do."""
        return self.progress >= 1


Program = Generator[Job, None, T]


def finished(result: T) -> Program[T]:
    """Wrap the `result` of a fit in closed form as a program with no jobs."""
    yield from ()
    return result


def as_trial(program: Program[T]) -> Program[T]:
    """The same program, with each of its jobs marked as a trial."""
    while True:
        try:
            job = next(program)
        except StopIteration as end:
            return end.value
        job.trial = True
        yield job


def complete(job: Job) -> None:
    """Advance a job to its end in a plain loop."""
    while not job.done:
        job.advance()


def run(program: Program[T], train: Callable[[Job], None] = complete) -> T:
    """Run a `program` to its end, with `train` completing each job, and return its result."""
    while True:
        try:
            job = next(program)
        except StopIteration as end:
            return end.value
        train(job)
