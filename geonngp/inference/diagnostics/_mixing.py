"""Effective sample sizes and R-hat, as Vehtari and others (2021) define them.

They equal ArviZ's, which takes one quantity at a time and so needs a tenth of a small fit's time.
"""

import numpy as np
import pandas as pd
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from geonngp._types import Array

LEAST_DRAWS = 4  # per chain, for each half to have a variance
_BLOM = 3 / 8  # his offset, which makes ranks into nearly unbiased normal scores


def is_still(draws: Array) -> bool:
    return bool(np.ptp(draws) <= 1e-10 * np.abs(draws).max())


def mixing(draws: Array, tails: bool = True) -> pd.DataFrame:
    """Return the diagnostics of each quantity in (quantity, chain, draw). The ESS of the ``tails`` is half the work."""
    table, moving = np.tile([1, 1, np.inf], (len(draws), 1)), np.flatnonzero([not is_still(each) for each in draws])
    if draws.shape[2] < LEAST_DRAWS:
        table[moving, :2] = np.nan
    elif len(moving):
        with np.errstate(all="ignore"):
            table[moving] = _diagnostics(draws[moving], tails)
    return pd.DataFrame(table, columns=["ess_bulk", "ess_tail", "r_hat"])


def _diagnostics(draws: Array, tails: bool) -> Array:
    halves = _halves(draws)
    scores = _normal_scores(halves)
    bulk, tail = _effective_size(scores), np.full(len(draws), np.nan)
    if tails:
        limits = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
        tail = _effective_size((halves <= limits).astype(float)).min(axis=0)
    if draws.shape[1] == 1 and halves.shape[2] >= LEAST_DRAWS:  # its halves stand in for two chains
        halves = _halves(draws[..., : draws.shape[2] // 2 * 2].reshape(len(draws), 2, -1))
        scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    r_hat = np.fmax(*(np.sqrt(np.divide(*_variances(each))) for each in (scores, folded)))
    return np.column_stack([bulk, tail, np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)])


def _halves(draws: Array) -> Array:
    """Split each chain in two. The middle draw of an odd number belongs to neither half."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    flat = draws.reshape(len(draws), -1)
    return ndtri((rankdata(flat, axis=1) - _BLOM) / (flat.shape[1] + 1 - 2 * _BLOM)).reshape(draws.shape)


def _variances(chains: Array) -> tuple[Array, Array]:
    """Return the variances over all chains, and within them."""
    within = chains.var(axis=-1, ddof=1).mean(axis=-1)
    return within * (1 - 1 / chains.shape[-1]) + chains.mean(axis=-1).var(axis=-1, ddof=1), within


def _effective_size(chains: Array) -> Array:
    """Estimate it by Geyer's sum of pairs of autocorrelations, up to the first that is not positive."""
    length, count = chains.shape[-1], chains.shape[-2] * chains.shape[-1]
    (whole, within), padded = _variances(chains), next_fast_len(2 * length, real=True)
    power = np.abs(rfft(chains - chains.mean(axis=-1, keepdims=True), padded)) ** 2
    covariances = irfft(power.mean(axis=-2), padded)[..., : max((length - 1) // 2 * 2, 2)] / length
    correlations = 1 - (within[..., None] - covariances) / whole[..., None]
    correlations[..., 0] = 1
    pairs = correlations[..., ::2] + correlations[..., 1::2]
    falling = np.maximum(np.minimum.accumulate(pairs, axis=-1)[..., :-1], 0)
    end = np.count_nonzero(falling, axis=-1, keepdims=True)
    last, pair = (np.take_along_axis(each, end, -1)[..., 0] for each in (correlations[..., ::2], pairs))
    time = 2 * falling.sum(axis=-1) - 1 + np.where(pair >= 0, last, np.maximum(last, 0))
    return np.where(whole == 0, count, count / np.maximum(time, 1 / np.log10(count)))
