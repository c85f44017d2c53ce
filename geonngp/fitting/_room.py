"""Whether the machine can hold a fit."""

from geonngp._errors import InputError
from geonngp._resources import memory_limit, require_memory
from geonngp.design._design import Design
from geonngp.design.terms._group import listed_groups
from geonngp.fitting._settings import Settings
from geonngp.fitting._sites import MAX_SITES
from geonngp.linalg._layout import slots_for
from geonngp.model.observations._family import FAMILIES
from geonngp.process._interpolation import cached_nodes
from geonngp.process._precision import padded
from geonngp.sampling._runner import KEPT_SURFACES


def require_room(settings: Settings, design: Design, rows: int, sites: int, draws: int, chains: int) -> int:
    """Refuse a fit that is too large. Returns the most threads to use, since each holds a factorisation."""
    q = max(len(design.varying), 1) + settings.scales - 1 + (design.along is not None)
    m = min(settings.neighbors, sites)
    columns = padded(len(design.terms) + 1)
    sites = sites if design.varying else 1
    if sites > MAX_SITES or sites * (m + 1) >= 2**32:
        raise InputError(
            f"There are {sites:,} sites with {m} neighbours each, which is past the limit. Split the area."
        )
    if sites * q > (most := settings.method.most_values):
        raise InputError(f"sampler={settings.sampler!r} takes up to {most:,} sites × varying terms. Use the default.")
    periods, parameters = design.periods.count if design.periods else 1, q * (q + 5) // 2 + 1
    stage = 8 * (q * m + 5 * q * columns) + 4 * q * q * slots_for(m, q)
    graph = 4 * m + m * slots_for(m, 1) + 4 * parameters * q * columns
    surfaces = 4 * q * min(draws * chains, KEPT_SURFACES) * periods
    surfaces *= 2 * len(FAMILIES[settings.family].part_names) or 1  # those of parts are copied once
    working = settings.structure.working_bytes(stage, m, periods, chains)
    size = sites * (graph + surfaces + working) + 32 * rows * columns + draws * chains * (2000 + 40 * periods * columns)
    size += cached_nodes(sites, m, q)[1]
    size += 24 * draws * chains * sum(listed_groups(state) for state in design.formulas[0].learnt)
    require_memory(size, "This fit", "Use fewer neighbors, varying terms, chains, draws or periods, or split the area.")
    return max(chains, int((memory_limit() / 2 - size) / (sites * stage + 8 * rows * (q + 1))))
