"""Importance draws of a joint density that are made, evaluated and weighed in one launch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcjax._core import randomness, sobol
from mcjax._core.density import Density, free_log_density
from mcjax._core.derivatives import footprint_of
from mcjax._distributions.bits import open_uniform
from mcjax._distributions.quasi import mixture_from_uniforms, stretch_tables
from mcjax._distributions.t_mixture import TMixture
from mcjax._engine.arrays import Array, Scalar, to_host
from mcjax._engine.backend import chunk_size_for
from mcjax._engine.chunks import map_in_chunks
from mcjax._engine.staging import compiled
from mcjax._objectives.draws import Round, Sobol

# A launch fills as many blocks as are wanted, so one program serves a round and a final run.
_BLOCK, _MOST_BLOCKS, _MOST_ENTRIES = 1024, 8, 2**24


def drawn_on_device(
    rng: np.random.Generator,
    target: Density,
    mesh: Mesh | None,
    proposal: TMixture,
    count: int,
    points: Sobol | None,
) -> Round:
    """With Sobol `points`, in consecutive replicates."""
    rows = 1 if points is None else sobol.NUM_SCRAMBLINGS
    num_blocks = int(np.clip(_MOST_ENTRIES // (_BLOCK * proposal.dim), 1, _MOST_BLOCKS))
    tables, parts = stretch_tables(proposal.dfs), []
    for done in range(0, count, num_blocks * _BLOCK):
        wanted = np.int32(min(-(-(count - done) // _BLOCK), num_blocks))
        source = randomness.seed_for_kernel(rng) if points is None else points.state
        first = np.int32(0 if points is None else (points.num_made + done) // rows)
        made = _blocks(mesh, num_blocks, target, proposal, tables, source, first, wanted)
        parts += [block.reshape(rows, _BLOCK // rows, -1) for block in to_host(made[:wanted])]
    table = np.concatenate(parts, axis=1)[:, : count // rows].reshape(-1, proposal.dim + 1)
    return Round(table[:, 1:], table[:, 0])


@compiled(static=(0, 1), quickly=True)
def _blocks(
    mesh: Mesh | None,
    num_blocks: int,
    target: Density,
    proposal: TMixture,
    tables: Array,
    source: Array,
    first: Scalar,
    wanted: Scalar,
) -> list[Array]:
    """Blocks (draws, 1 + dim) of log-weights and draws. `source` is a seed, or scramblings."""
    width, density = proposal.dim + 2, functools.partial(free_log_density, target)

    def fill(number: Array, blocks: jax.Array) -> Array:
        if source.ndim == 1:
            key = randomness.key_of(source)
            uniforms = open_uniform(jax.random.fold_in(key, number), (_BLOCK, width))
        else:
            each = _BLOCK // len(source)
            uniforms = sobol.points(source, first + number * each, each).reshape(_BLOCK, width)
        z = mixture_from_uniforms(proposal, uniforms, tables)
        values = map_in_chunks(density, z, min(chunk_size_for(footprint_of(target)), _BLOCK), mesh)
        return blocks.at[number].set(jnp.column_stack([values - proposal.log_prob(z), z]))

    return list(jax.lax.fori_loop(0, wanted, fill, jnp.zeros((num_blocks, _BLOCK, width - 1))))
