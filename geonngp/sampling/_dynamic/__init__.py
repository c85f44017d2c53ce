"""Dynamic models: y_t = X_t β_t + u_t + ε_t, with β_t a random walk. Each form is one chain, listed here."""

from geonngp.sampling._dynamic._autoregressive import AutoregressiveChain
from geonngp.sampling._dynamic._chain import DynamicProblem
from geonngp.sampling._dynamic._random_walk import RandomWalkChain
from geonngp.sampling._runner import Draws, Job, collect_draws, run_pilot, sweeps_per_draw

DYNAMICS: dict[str, type[AutoregressiveChain] | type[RandomWalkChain]] = {
    "autoregressive": AutoregressiveChain,
    "random_walk": RandomWalkChain,
}

__all__ = ["DYNAMICS", "DynamicProblem", "sample_dynamic"]


def sample_dynamic(form: str, problem: DynamicProblem, job: Job) -> Draws:
    chains = [DYNAMICS[form](problem, job.generator(1, number)) for number in range(job.chains)]
    run_pilot(chains, job, 400)
    sweeps = sweeps_per_draw(chains, job, [400], chains[0].most_sweeps)
    return collect_draws(chains, job, sweeps, chains[0].fields().shape)  # type: ignore[arg-type]
