"""The sparse factorisation and what is read from it, against dense NumPy."""

import jax
import numpy as np
import pytest
from scipy import sparse

from mcjax._latent.analysis.sparsity import colour_columns, find_pattern
from mcjax._latent.linalg import factor as factors
from mcjax._latent.linalg.elimination import eliminate

ROWS = np.arange(600)
LINKS = {
    "independent": (20, ROWS[:0], ROWS[:0]),
    "chain": (50, ROWS[:49], ROWS[1:50]),
    "nested": (66, ROWS[:60], 60 + ROWS[:60] // 10),
    "crossed": (68, ROWS % 60, 60 + ROWS // 75),
    "dense core": (170, *np.nonzero(np.random.default_rng(0).random((170, 170)) < 0.03)),
    "hubs": (72, np.repeat(ROWS[:60], 10), 60 + (ROWS + ROWS // 10) % 12),
    "long chain": (400, ROWS[:399], ROWS[1:400]),
}


@pytest.fixture(params=LINKS)
def case(request):
    size, first, second = LINKS[request.param]
    rng, matrix = np.random.default_rng(1), np.zeros((size, size))
    matrix[first, second] = rng.normal(size=len(first))
    matrix += matrix.T
    np.fill_diagonal(matrix, 0)
    pattern = sparse.csr_array(matrix != 0)
    matrix += np.diag(abs(matrix).sum(axis=1) + rng.uniform(0.1, 1, size))
    elimination, (rows, columns) = eliminate(pattern), np.nonzero(np.tril(matrix))
    entries = np.zeros((elimination.schedule.num_entries, 1))
    entries[elimination.locate(rows, columns), 0] = matrix[rows, columns]
    no_basis = np.zeros((0, size, 1))
    factor = factors.factorise(elimination.schedule, entries.copy(), no_basis, no_basis[:, :0])
    return matrix, pattern, elimination, factor, entries


def test_the_factor_whitens_colours_and_standardises(case):
    matrix, _, (schedule, *_), factor, _ = case
    x = np.random.default_rng(2).normal(size=(len(matrix), 1))
    assert factor.is_concave.all()
    np.testing.assert_allclose(-2 * factor.log_volume, np.linalg.slogdet(matrix)[1])
    solved = factors.colour(schedule, factor, factors.whiten(schedule, factor, x))
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, x), atol=1e-10)
    back = factors.standardise(schedule, factor, factors.colour(schedule, factor, x))
    np.testing.assert_allclose(back, x, atol=1e-10)


def test_a_kernel_gives_the_same_factor_and_a_batch_may_share_its_lower_part(case):
    matrix, _, (schedule, *_), factor, entries = case
    x, no_basis = (
        np.random.default_rng(2).normal(size=(len(matrix), 3)),
        np.zeros((0, len(matrix), 1)),
    )

    @jax.jit
    def solved(schedule, entries, x):
        own = factors.factorise(schedule, entries, no_basis, no_basis[:, :0])
        return factors.colour(schedule, own, factors.whiten(schedule, own, x))

    on_host = factors.colour(schedule, factor, factors.whiten(schedule, factor, x))
    for found in (on_host, solved(schedule.in_chunks(), entries, x)):
        np.testing.assert_allclose(found, np.linalg.solve(matrix, x), atol=1e-10)


def test_the_slopes_of_the_log_determinant_are_the_inverse(case):
    matrix, _, elimination, factor, _ = case
    rows, columns = np.nonzero(np.tril(matrix))
    slopes = factors.log_det_slopes(elimination.schedule, factor)[elimination.locate(rows, columns)]
    expected = np.linalg.inv(matrix)[rows, columns] * np.where(rows == columns, 1, 2)
    np.testing.assert_allclose(slopes[:, 0], expected, atol=1e-10)


def test_few_products_give_the_pattern_and_every_entry(case):
    matrix, pattern, *_ = case

    def probe(labels, wanted):
        return sparse.csr_array(abs(matrix) @ (labels[:, None] == wanted) > 0)

    assert (find_pattern(probe, len(matrix)) != pattern).nnz == 0
    colours, rows, columns = colouring = colour_columns(pattern)
    products = matrix @ (colours[:, None] == np.arange(colouring.num_colours))
    np.testing.assert_allclose(products[rows, colours[columns]], matrix[rows, columns])
    assert len(rows) == np.count_nonzero(np.tril(matrix))


def test_blocks_meet_only_through_separators(case):
    _, pattern, elimination, *_ = case
    first, second = (elimination.blocks[elimination.schedule.places[i]] for i in pattern.nonzero())
    assert ((first == second) | (first < 0) | (second < 0)).all()
