"""How a robot's turns and runs go wrong on a kind of ground."""

import math
from dataclasses import KW_ONLY, dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import wrap_all
from fgnav.errors import InputError, NoAnswerError

_FOOT, _DEGREE = 0.3048, math.pi / 180

# Table 3 of the paper, in feet and degrees and in the order of Terrain's fields.
_TABLE = {
    "tile": (0.042, 0.0028, 0.0084, 0.27, 0.12, 0.018, 0.006, 0.0013, 0.00013),
    "concrete": (0.044, 0.0019, 0.0084, 0.30, 0.14, 0.017, 0.003, 0.0014, 0.00029),
    "gravel": (0.038, 0.0017, 0.0084, 0.29, 0.14, 0.016, 0.003, 0.0014, 0.00014),
    "grass": (0.026, 0.0042, 0.0084, 0.28, 0.14, 0.016, 0.003, 0.0012, 0.00014),
}
_TO_SI = (1, 1, _FOOT, _DEGREE / _FOOT, _DEGREE / _FOOT, 1, 1, _FOOT / _DEGREE, _FOOT / _DEGREE)


@dataclass(frozen=True)
class Terrain:
    """Means and standard deviations of the errors of a turn on the spot and a straight run.

    Attributes:
        loss: The share of a run that is not travelled; negative if the robot overshoots.
        inertial_loss: Metres lost in each run, however long it is.
        drift: Radians turned for each metre run, to either side.
        turn_loss: The share of a turn that is not made.
        skitter: Metres slid for each radian turned, in any direction.

    Raises:
        InputError: A loss is 1 or more, or another value is negative.
    """

    name: str
    _: KW_ONLY
    loss: float = 0.0
    loss_sigma: float = 0.0
    inertial_loss: float = 0.0
    drift: float = 0.0
    drift_sigma: float = 0.0
    turn_loss: float = 0.0
    turn_loss_sigma: float = 0.0
    skitter: float = 0.0
    skitter_sigma: float = 0.0

    def __post_init__(self) -> None:
        for name in STATISTICS:
            value = float(finite_array(getattr(self, name), f"{name} of {self.name}", ()))
            share = name in ("loss", "turn_loss")
            if value >= 1 if share else value < 0:
                limit = "below 1" if share else "zero or more"
                raise InputError(f"{name} of {self.name} must be {limit}, not {value}")
            object.__setattr__(self, name, value)

    @staticmethod
    def named(name: str) -> "Terrain":
        """One of the paper's terrains: `tile`, `concrete`, `gravel` or (dry) `grass`.

        Raises:
            InputError: There is no terrain of that name.
        """
        key = name.lower().removeprefix("dry").strip(" _-")
        if key not in _TABLE:
            raise InputError(f"there is no terrain {name!r}; choose from {', '.join(_TABLE)}")
        values = np.multiply(_TABLE[key], _TO_SI)
        return Terrain(key, **dict(zip(STATISTICS, values, strict=True)))

    @staticmethod
    def fit(name: str, commands: ArrayLike, outcomes: ArrayLike) -> "Terrain":
        """The statistics of logged trials, each a turn alone or a run alone, as in the paper.

        Args:
            commands: (n, 2): the turn and the run that were asked for, in radians and metres.
            outcomes: (n, 3): x, y and heading afterwards, in the frame of the pose before.

        Raises:
            InputError: A trial both turns and runs, or the shapes do not fit.
            NoAnswerError: There are fewer than three turns or three runs.
        """
        turn, run = finite_array(commands, "commands", (None, 2)).T
        x, y, heading = finite_array(outcomes, "outcomes", (len(turn), 3)).T
        if (mixed := np.flatnonzero((turn != 0) & (run != 0))).size:
            raise InputError(f"trial {mixed[0]} both turns and runs, so its errors cannot be split")
        turns, runs = turn != 0, run != 0
        if min(turns.sum(), runs.sum()) < 3:
            raise NoAnswerError("a terrain needs at least three turns and three runs")
        surplus = wrap_all(heading - turn)
        length, slid = np.abs(run[runs]), np.hypot(x, y)
        lost = 1 - slid[runs] / np.sinc(surplus[runs] / math.tau) / length
        # Runs of one length cannot tell the two losses apart; all then counts as `loss`.
        varied = np.ptp(length) > 0.1 * length.max()
        inertial = max(float(np.polyfit(1 / length, lost, 1)[0]), 0.0) if varied else 0.0
        samples: dict[str, Floats] = {
            "loss": lost - inertial / length,
            "drift": np.abs(surplus[runs]) / (length * (1 - lost)),
            "turn_loss": -surplus[turns] / turn[turns],
            "skitter": slid[turns] / np.abs(turn[turns]),
        }
        means = {key: float(values.mean()) for key, values in samples.items()}
        sigmas = {f"{key}_sigma": float(values.std(ddof=1)) for key, values in samples.items()}
        return Terrain(name, inertial_loss=inertial, **means, **sigmas)


STATISTICS = tuple(field.name for field in fields(Terrain))[1:]
