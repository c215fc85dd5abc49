"""The smoothings that `smoothing:` can name. To add one, write its class and list it below."""

from dataclasses import dataclass
from typing import ClassVar

from srtsearch.model.problem import Problem
from srtsearch.model.smoothness import Smoothing
from srtsearch.solvers.adaptive import adaptive_smoothing
from srtsearch.solvers.steered import steered_smoothing


@dataclass(frozen=True)
class Smoother:
    """Builds a smoothness penalty from a fit's own photons, and says what that penalty is like.

    Attributes:
        name: What the configuration calls it.
        description: How a paper's methods paragraph describes it.
        is_adaptive: Whether it acts on the nebula's brightness, with a stiffness that follows the
            photons. Mu then has no unit. The paper's acts evenly on the detected intensity.
        follows_detail: Whether it gives way at every sharp feature. A source must then be fitted
            at its own width, and no one filter describes the image's resolution.
        keeps_counts: Whether a fit gets back the counts that the penalty takes.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    is_adaptive: ClassVar[bool] = True
    follows_detail: ClassVar[bool] = False
    keeps_counts: bool = True

    def build(self, problem: Problem) -> Smoothing:
        raise NotImplementedError


@dataclass(frozen=True)
class Paper(Smoother):
    name = "paper"
    description = "a penalty on the squared differences of neighbouring pixels"
    is_adaptive = False
    keeps_counts: bool = False

    def build(self, problem: Problem) -> Smoothing:
        return Smoothing.of_the_paper(problem.optics.shape)


class Adaptive(Smoother):
    name = "adaptive"
    description = "a smoothness penalty that relaxes where a first fit is bright"

    def build(self, problem: Problem) -> Smoothing:
        return adaptive_smoothing(problem, self.keeps_counts)


class Steered(Smoother):
    name = "steered"
    description = "a smoothness penalty that takes its strength and direction from a pilot image"
    follows_detail = True

    def build(self, problem: Problem) -> Smoothing:
        return steered_smoothing(problem)


PAPER, ADAPTIVE, STEERED = Paper(), Adaptive(), Steered()
SMOOTHERS: dict[str, Smoother] = {each.name: each for each in (PAPER, ADAPTIVE, STEERED)}
