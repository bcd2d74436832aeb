"""Assertions whose tolerances come from the Monte Carlo error."""

import warnings

import numpy as np
from scipy import stats

import mcjax
from benchmarks.verdict.cases import judge

FALSE_ALARM = 1e-4


def assert_agrees(estimate, truth, rounding=0.0):
    """The truth, itself known to within `rounding`, is inside a 99.99% interval."""
    low, high = estimate.interval(1 - FALSE_ALARM)
    assert np.all(np.isfinite(high - low)), estimate  # or else it would hold anything
    assert np.all(low - rounding <= truth), (estimate, truth)
    assert np.all(truth <= high + rounding), (estimate, truth)


def assert_solves(samples, exact):
    """Reliable, and right about the evidence and the statistic of an `Exact` target."""
    assert samples.reliable, samples.problems
    assert_agrees(samples.log_evidence, exact.log_evidence, 1e-6)
    with quietly():
        assert_agrees(samples.expect(exact.statistic), exact.mean, 1e-6)


def assert_matches(samples, case):
    """Reliable, and right about the evidence, the means and the quantiles of a `Case`."""
    record = judge(case, samples)
    assert record["reliable"], record
    assert record["right"], record


def assert_quantiles(samples, draws, quantiles, levels):
    """The weight below each true quantile is its level, to within the binomial error."""
    shares = np.asarray(samples.weights) @ (np.asarray(draws)[:, None] < np.array(quantiles))
    levels = np.array(levels)
    assert np.all(abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / float(samples.ess)))


def assert_covers(hits, level=0.95):
    """The share of hits is consistent with the nominal level."""
    assert stats.binomtest(int(np.sum(hits)), np.size(hits), level).pvalue > FALSE_ALARM, np.mean(
        hits
    )


def quietly():
    return warnings.catch_warnings(action="ignore", category=mcjax.ReliabilityWarning)


def unwrapped(result):
    """As it prints, on one line."""
    return " ".join(repr(result).split())
