"""The samplers by name. A latent structure lists those that suit it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geonngp.inference.mcmc._runner import Draws, Job
from geonngp.inference.mcmc._target import Target
from geonngp.inference.mcmc._warmup import sample_metropolis
from geonngp.inference.mcmc.block._gaussian import GaussianTarget
from geonngp.inference.mcmc.block._glm import GlmTarget
from geonngp.inference.mcmc.block._latent import BlockTarget
from geonngp.inference.mcmc.paper._conjugate import sample_conjugate
from geonngp.inference.mcmc.paper._dynamic import sample_dynamic
from geonngp.inference.mcmc.paper._marginal import ResponseTarget, collapsed_target
from geonngp.inference.mcmc.paper._random_walk import RandomWalkChain
from geonngp.inference.mcmc.paper._sequential import sample_sequential
from geonngp.inference.mcmc.paper._visits import sample_autoregressive
from geonngp.model._problem import Problem
from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.nngp._graph import Graph


def sample_joined(one: Callable[[Static, Graph, Job], Draws], structure: Joined, graph: Graph, job: Job) -> Draws:
    seeds = job.generator(10).integers(2**62, size=len(structure.parts))
    parts = [one(part, graph, replace(job, seed=int(seed))) for part, seed in zip(structure.parts, seeds)]
    named = list(zip(structure.part_names, parts))
    return Draws(
        job.chains,
        structure.join([part.parameters for part in parts]),
        job.kept(),
        np.concatenate([part.fields for part in parts]),
        max(part.sweeps_per_draw for part in parts),
        {"sampling": sum(part.seconds["sampling"] for part in parts)},
        [f"For the {name}: {note}" for name, part in named for note in part.notes],
        [f"For the {name}: {fault}" for name, part in named for fault in part.faults],
    )


def block_target(problem: Problem) -> BlockTarget:
    return GaussianTarget.of(problem) if problem.family.gaussian else GlmTarget.of(problem)


def _sample_static(kind: Callable[[Problem], Target], structure: Static, graph: Graph, job: Job) -> Draws:
    return sample_metropolis(kind, structure, structure.problem(graph), job)


SAMPLERS: dict[str, Callable[[Any, Graph, Job], Draws]] = {
    "block": partial(_sample_static, block_target),
    "sequential": sample_sequential,
    "joined": partial(sample_joined, partial(_sample_static, block_target)),
    "collapsed": partial(_sample_static, collapsed_target),
    "response": partial(_sample_static, lambda problem: ResponseTarget(problem, problem.basis)),
    "conjugate": sample_conjugate,
    "autoregressive": sample_autoregressive,
    "random_walk": partial(sample_dynamic, RandomWalkChain),
}
