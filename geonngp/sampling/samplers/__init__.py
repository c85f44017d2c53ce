"""Private: the samplers. A latent structure names those that suit it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from geonngp.model._problem import Problem
from geonngp.model.observations._family import LIMITS
from geonngp.model.structures._static import Static
from geonngp.model.structures._structure import BLOCK_ONLY, MANY_GROUPS, NON_SPATIAL, NOT_GAUSSIAN
from geonngp.process._graph import Graph
from geonngp.sampling._runner import Draws, Job
from geonngp.sampling._target import Target
from geonngp.sampling._warmup import sample_metropolis
from geonngp.sampling.samplers._collapsed import collapsed_target
from geonngp.sampling.samplers._conjugate import sample_conjugate
from geonngp.sampling.samplers._joined import sample_joined
from geonngp.sampling.samplers._response import ResponseTarget
from geonngp.sampling.samplers._sequential import sample_sequential
from geonngp.sampling.samplers.block._base import BlockTarget
from geonngp.sampling.samplers.block._gaussian import GaussianTarget
from geonngp.sampling.samplers.block._glm import GlmTarget
from geonngp.sampling.samplers.dynamic._chain import sample_dynamic
from geonngp.sampling.samplers.dynamic._random_walk_chain import RandomWalkChain
from geonngp.sampling.samplers.dynamic._visits import sample_autoregressive

_FILLS_IN = 300_000  # values, from which an exact factorisation is too large


class Sampler(NamedTuple):
    run: Callable[[Any, Graph, Job], Draws]  # given the structure
    refuses: tuple[str, ...] = ()
    most_values: float = math.inf  # sites × varying terms


def block_target(problem: Problem) -> BlockTarget:
    return GaussianTarget.of(problem) if problem.family.gaussian else GlmTarget.of(problem)


def _sample_static(kind: Callable[[Problem], Target], structure: Static, graph: Graph, job: Job) -> Draws:
    return sample_metropolis(kind, structure, structure.problem(graph), job)


SAMPLERS = {
    "block": Sampler(partial(_sample_static, block_target)),
    "sequential": Sampler(sample_sequential, (NOT_GAUSSIAN, LIMITS, *BLOCK_ONLY, NON_SPATIAL)),
    "joined": Sampler(partial(sample_joined, partial(_sample_static, block_target))),
    "collapsed": Sampler(
        partial(_sample_static, collapsed_target), (NOT_GAUSSIAN, LIMITS, NON_SPATIAL, MANY_GROUPS), _FILLS_IN
    ),
    "response": Sampler(partial(_sample_static, lambda problem: ResponseTarget(problem, problem.basis))),
    "conjugate": Sampler(sample_conjugate),
    "autoregressive": Sampler(sample_autoregressive),
    "random_walk": Sampler(partial(sample_dynamic, RandomWalkChain)),
}
