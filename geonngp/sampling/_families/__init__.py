"""Likelihoods. A family is one file with a log-density and its two derivatives, listed here."""

from geonngp.sampling._families._base import Family
from geonngp.sampling._families._binomial import Binomial
from geonngp.sampling._families._gaussian import Gaussian
from geonngp.sampling._families._negative_binomial import NegativeBinomial
from geonngp.sampling._families._poisson import Poisson

FAMILIES: dict[str, Family] = {kind.name: kind() for kind in (Gaussian, Binomial, Poisson, NegativeBinomial)}

__all__ = ["FAMILIES", "Family"]
