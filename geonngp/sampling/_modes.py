"""Other modes of the posterior of θ, looked for by climbing from starts that lie far apart, and from mirror images."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.sampling._newton import Density, Mode, newton_step

_MOST_STEPS = 15  # enough to cross the whole prior at the longest step
_APART = 3.0  # in standard deviations: a climb that comes this near a known mode is on its way there
_HOPELESS = 10.0  # a climb is given up if it is further below the best than this many times its last step's gain
_FAR_BELOW = 100.0  # from this far down, a climb is given up if the straight way to the known mode only rises
_NEGLIGIBLE = 9.0  # in log-mass: a mode this far below the best holds about one draw in 10,000
_LOCAL = 0.25  # of the proposals' spread, which may span two summits, for the differences that give one's own
_VALLEY = 1.0  # in log-density: with no deeper dip between them, two summits are parts of one


class _Summit(NamedTuple):
    mode: Mode
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.mode.frame)[1])

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.mode.frame, point - self.mode.point)))


def find_modes(density: Density, known: Mode, starts: Sequence[Mode], mirrors: Array) -> list[Mode]:
    """The known mode and the others that matter, the heaviest first. Each row of ``mirrors`` is a change of signs."""
    summits = [_Summit(known, density(known.point[None])[0])]
    for start in chain(starts, _images(density, summits, mirrors)):
        if (summit := _climb(density, start, summits)) is not None and _is_parted(density, summit, summits):
            summits.append(summit)
    summits.sort(key=lambda summit: -summit.log_mass)
    return [summit.mode for summit in summits if summit.log_mass > summits[0].log_mass - _NEGLIGIBLE]


def with_mirrors(density: Density, top: Mode, mirrors: Array) -> list[Mode]:
    """The summits, for a mode to which the proposals have climbed since the search. The heaviest is first."""
    if not len(mirrors):
        return [top]
    local = newton_step(density, Mode(top.point, _LOCAL * top.frame), density(top.point[None])[0])[0]
    modes = find_modes(density, local, [], mirrors)
    return modes if len(modes) > 1 or modes[0] is not local else [top]


def _images(density: Density, summits: list[_Summit], mirrors: Array) -> Iterator[Mode]:
    """Those of the heaviest mode so far on the way to which the density sags, as a single log-concave hump cannot."""
    for signs in mirrors:
        summit = max(summits, key=lambda summit: summit.log_mass)
        image = Mode(signs * summit.mode.point, signs[:, None] * summit.mode.frame)
        if summit.distance(image.point) > _APART:
            there, halfway = density(np.array([image.point, (image.point + summit.mode.point) / 2]))
            if there + summit.height > 2 * halfway:
                yield image


def _climb(density: Density, mode: Mode, summits: list[_Summit]) -> _Summit | None:
    height, best = density(mode.point[None])[0], max(summit.height for summit in summits)
    for step in range(_MOST_STEPS if np.isfinite(height) else 0):
        before, (mode, height, found) = height, newton_step(density, mode, height)
        if any(summit.distance(mode.point) < _APART for summit in summits):
            return None
        if found:
            return _Summit(mode, height)
        if step and best - height > _NEGLIGIBLE + _HOPELESS * (height - before):
            return None
        if (
            step
            and best - height > _FAR_BELOW
            and (np.diff([height, *_between(density, mode, summits[0]), best]) > 0).all()
        ):
            return None
    return _Summit(mode, height) if height > best else None


def _between(density: Density, mode: Mode, summit: _Summit) -> Array:
    return density(np.linspace(mode.point, summit.mode.point, 5)[1:-1])


def _is_parted(density: Density, new: _Summit, summits: list[_Summit]) -> bool:
    for summit in summits:
        if (
            _between(density, new.mode, summit).min() > min(summit.height, new.height) - _VALLEY
            and new.height < summit.height + _NEGLIGIBLE
        ):
            return False
    return True
