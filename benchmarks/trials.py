"""Single runs of the calibration study, each on a chain whose true T is known."""

from collections.abc import Iterator
from dataclasses import dataclass

import emcee
import numpy as np

import bwald_stream as bw
from synthetic import Process, Tape

_LONGEST = 500  # times the fixed length; a run that gets there counts as never stopping


@dataclass(frozen=True)
class Cell:
    """A process, the size of the test, its true W, and the steps of a fixed-length run."""

    name: str
    process: Process
    m: int
    wald: float
    steps: int
    is_ensemble: bool = False
    exact_times: tuple[float, float] | None = None  # of the mean and the variance, if Gaussian

    @property
    def truth(self) -> float:
        return self.m + self.wald

    def tape(self, seed: object, start: float = 0.0) -> Tape:
        return Tape(self.process(np.random.default_rng(seed), self.m, start))

    def stream(self, **options: object) -> bw.WaldStream:
        null = np.full(self.m, -np.sqrt(self.wald / self.m))
        return bw.WaldStream(bw.Hypothesis.point(null, slice(self.m)), **options)

    def feed(self, stream: bw.WaldStream, steps: np.ndarray) -> bool:
        if self.is_ensemble:
            return stream.extend_ensemble(steps)
        return [stream.extend(steps[:, lane], chain=lane) for lane in range(steps.shape[1])][-1]

    def fixed_length(self, tape: Tape, steps: int = 0, **options: object) -> bw.WaldResult:
        stream = self.stream(**options)
        self.feed(stream, tape.read(0, steps or self.steps))
        return stream.result()

    def until_stop(self, tape: Tape, rule: bw.StopRule, **options: object) -> bw.WaldResult:
        """Stop where a loop over single draws would, by feeding from one check to the next."""
        stream = self.stream(stop=rule, **options)
        self.feed(stream, tape.read(0, 1))
        fed = 1
        while fed < _LONGEST * self.steps:
            steps = tape.read(fed, fed + stream._steps_to_check(tape.lanes))
            fed += len(steps)
            if self.feed(stream, steps):
                break
        return stream.result()

    def offline_nse(self, tape: Tape, steps: int = 0) -> float:
        """Apply ArviZ's mcse to the stored series of each draw's influence on T."""
        import arviz

        draws = tape.read(0, steps or self.steps)[..., : self.m] + np.sqrt(self.wald / self.m)
        flat = draws.reshape(-1, self.m)
        mean = flat.mean(axis=0)
        gradient = np.linalg.solve(np.atleast_2d(np.cov(flat.T, bias=True)), mean)
        score = (draws - mean) @ gradient
        influence = 2 * score - score**2
        series = influence.mean(axis=1, keepdims=True) if self.is_ensemble else influence
        return float(np.ravel(arviz.mcse(series.T))[0])

    def true_error(self) -> float:
        """Return the error of a fixed-length run: exactly, or offline from ten longer runs."""
        if self.exact_times is not None:
            of_mean, of_variance = self.exact_times
            return ((4 * self.wald * of_mean + 2 * self.wald**2 * of_variance) / self.steps) ** 0.5
        errors = [self.offline_nse(self.tape([0, run]), 10 * self.steps) for run in range(10)]
        return float(np.sqrt(10 * np.mean(np.square(errors))))


def tutorial_length(tape: Tape) -> int:
    """Return where emcee's monitoring tutorial stops: 100 tau, with tau stable to 1%."""
    checks = _autocorrelation_checks(tape)
    _, previous = next(checks)
    for steps, tau in checks:
        if (100 * tau < steps).all() and (np.abs(previous - tau) < 0.01 * tau).all():
            break
        previous = tau
    return steps


def _autocorrelation_checks(tape: Tape) -> Iterator[tuple[int, np.ndarray]]:
    """Check every 100 steps, but skip the costly checks that come far too early to pass."""
    steps = 100
    while True:
        tau = emcee.autocorr.integrated_time(tape.read(0, steps), tol=0)
        yield steps, tau
        steps = max(steps + 100, 100 * int(0.8 * tau.max()))
