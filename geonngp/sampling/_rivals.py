"""Other modes of the posterior of θ, looked for by climbing from starts that lie far apart, and from mirror images."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from geonngp._types import Array
from geonngp.sampling._newton import Density, Peak, newton_step

_MOST_STEPS = 15  # enough to cross the whole prior at the longest step
_APART = 3.0  # in standard deviations: a climb that comes this near a known mode is on its way there
_HOPELESS = 10.0  # a climb is given up if it is further below the best than this many times its last step's gain
_FAR_BELOW = 100.0  # from this far down, a climb is given up if the straight way to the known mode only rises
_NEGLIGIBLE = 9.0  # in log-mass: a mode this far below the best holds about one draw in 10,000
_LOCAL = 0.25  # of the proposals' spread, which may span two modes, for the differences that give one's own
_VALLEY = 1.0  # in log-density: with no deeper dip between them, two peaks are parts of one mode


class Mode(NamedTuple):
    peak: Peak
    height: float

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.peak.frame)[1])

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.peak.frame, point - self.peak.point)))


def find_modes(density: Density, known: Peak, starts: Sequence[Peak], mirrors: Array) -> list[Mode]:
    """The known mode and the others that matter, the heaviest first. Each row of ``mirrors`` is a change of signs."""
    modes = [Mode(known, density(known.point[None])[0])]
    for start in chain(starts, _images(density, modes, mirrors)):
        if (mode := _climb(density, start, modes)) is not None and _is_parted(density, mode, modes):
            modes.append(mode)
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]


def with_mirrors(density: Density, top: Peak, mirrors: Array) -> list[Peak]:
    """The modes, for a peak to which the proposals have climbed since the search. The heaviest is first."""
    if not len(mirrors):
        return [top]
    local = newton_step(density, Peak(top.point, _LOCAL * top.frame), density(top.point[None])[0])[0]
    modes = find_modes(density, local, [], mirrors)
    return [mode.peak for mode in modes] if len(modes) > 1 or modes[0].peak is not local else [top]


def _images(density: Density, modes: list[Mode], mirrors: Array) -> Iterator[Peak]:
    """Those of the heaviest mode so far on the way to which the density sags, as a single log-concave hump cannot."""
    for signs in mirrors:
        mode = max(modes, key=lambda mode: mode.log_mass)
        image = Peak(signs * mode.peak.point, signs[:, None] * mode.peak.frame)
        if mode.distance(image.point) > _APART:
            there, halfway = density(np.array([image.point, (image.point + mode.peak.point) / 2]))
            if there + mode.height > 2 * halfway:
                yield image


def _climb(density: Density, peak: Peak, modes: list[Mode]) -> Mode | None:
    height, best = density(peak.point[None])[0], max(mode.height for mode in modes)
    for step in range(_MOST_STEPS if np.isfinite(height) else 0):
        before, (peak, height, found) = height, newton_step(density, peak, height)
        if any(mode.distance(peak.point) < _APART for mode in modes):
            return None
        if found:
            return Mode(peak, height)
        if step and best - height > _NEGLIGIBLE + _HOPELESS * (height - before):
            return None
        if (
            step
            and best - height > _FAR_BELOW
            and (np.diff([height, *_between(density, peak, modes[0]), best]) > 0).all()
        ):
            return None
    return Mode(peak, height) if height > best else None


def _between(density: Density, peak: Peak, mode: Mode) -> Array:
    return density(np.linspace(peak.point, mode.peak.point, 5)[1:-1])


def _is_parted(density: Density, new: Mode, modes: list[Mode]) -> bool:
    for mode in modes:
        if (
            _between(density, new.peak, mode).min() > min(mode.height, new.height) - _VALLEY
            and new.height < mode.height + _NEGLIGIBLE
        ):
            return False
    return True
