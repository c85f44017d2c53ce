"""The parts of a family, sampled one after the other."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geonngp.model.structures._joined import Joined
from geonngp.model.structures._static import Static
from geonngp.process._graph import Graph
from geonngp.sampling._runner import Draws, Job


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
