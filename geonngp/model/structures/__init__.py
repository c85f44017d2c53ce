"""Private: latent structures, which say what the factors are, which samplers suit them, and how they predict."""

from geonngp.model.structures._dynamic import Autoregressive, RandomWalk
from geonngp.model.structures._static import Conjugate, Response, Static
from geonngp.model.structures._structure import Structure

DYNAMICS: dict[str, type[Structure]] = {"autoregressive": Autoregressive, "random_walk": RandomWalk}
BY_SAMPLER: dict[str, type[Structure]] = {
    name: kind for kind in (Static, Response, Conjugate) for name in kind.samplers
}
