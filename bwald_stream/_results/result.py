"""The outcome of a test, and of a group of them."""

from __future__ import annotations

import copy
import sys
from dataclasses import dataclass, replace
from typing import Any, Literal

from bwald_stream._stats import pvalues
from bwald_stream._support import formats

from .markup import as_html, as_latex, as_markdown, as_text
from .plots import plot_posteriors
from .record import Estimate as Estimate  # released pickles look for it here
from .record import WaldRecord, as_json
from .tables import adjusted_of, export_frame, export_tables, group_parts, result_parts

Method = Literal["holm", "fdr"]

_TITLE = "Bayesian Wald test"
_GROUP_TITLE = "Bayesian Wald tests"


@dataclass(frozen=True, eq=False, repr=False)
class WaldResult(WaldRecord):
    """A Bayesian Wald test on the draws so far. It prints as a table.

    Numbers that cannot be computed yet are NaN, and ``problems`` says why. See "Results"
    in docs/reference.md.

    Attributes
    ----------
    hypothesis : str
        The null, in words.
    statistic : float
        T, which under the null is ``df`` plus a chi-squared variable.
    wald : float
        W, which is T less ``df``, and comparable with the classical Wald statistic.
    df : int
        The number of independent restrictions; 0 until a draw or ``names`` settles it.
    pvalue : float
        The chance of a W this large if the null is true, in the large-sample limit.
    pvalue_range : (float, float)
        The p-values at W + 1.96 NSE and W - 1.96 NSE: where an endless run would end up.
    tail_pvalue : float
        A p-value that assumes no shape: for one restriction, twice the posterior's smaller tail
        beyond the null. It is the same on any scale, and is never robust.
    tail_pvalue_range : (float, float)
        What Monte Carlo error allows it. If that begins at 0, no draw lies beyond the null, and
        ``tail_pvalue`` is an upper bound.
    sigma : float
        ``pvalue`` as a two-sided normal deviate.
    nse : float
        The numerical standard error of T: how much it would vary between runs.
    alpha : float
        The level of the test.
    critical_value : float
        The value that T must exceed for the null to be rejected.
    reject : bool
        Whether the null is rejected at that level.
    ess : float
        The least effective sample size among the contrasts' means.
    labels : tuple of str
        The names of the contrasts, the quantities that are zero under the null.
    mean, cov : ndarray
        The contrasts' mean, and their covariance with divisor ``n_draws``.
    n_draws, n_discarded : int
        Draws used, and draws dropped as burn-in, over all chains and walkers.
    draws_needed : float
        A rough estimate of ``n_draws`` when the stop rule will be met; NaN if unknown.
    done : bool
        Whether the stop rule is met.
    stop_reason : str or None
        Why the run ended: the rule that was met, or the cap that was reached.
    problems : tuple of Problem
        Reasons not to trust the result. Those that hold back a stop come first.
    estimates : tuple of Estimate
        The posterior of each tested quantity, on its own scale.
    burn_in : int
        The steps to drop from each chain, as in emcee's ``get_chain(discard=...)``.
    chains, walkers : int
        The independent chains or ensembles, and the walkers of all ensembles, if any.
    alternative : {"two-sided", "greater", "less"}
        The side on which the test looks.
    robust, clustered : bool
        Whether T uses the sandwich covariance, and whether ``clusters`` were given.
    clusters : int
        The independent observations or clusters, or 0 without a log-likelihood.
    watched : str
        What the checks behind ``problems`` covered.
    control_variates : str
        What they gained, or why they gained nothing. Empty if they are off.
    weighted : str
        By what the draws are weighted, and as what kind they were taken. Empty if they are not.
    """

    def adjusted_pvalues(self, method: Method = "holm") -> dict[str, float]:
        """Return each restriction's own p-value, adjusted for testing them all.

        Parameters
        ----------
        method : {"holm", "fdr"}, default "holm"
            Holm's bounds the chance of any false rejection, whatever the dependence. That of
            Benjamini and Hochberg bounds their expected share among the rejections, for tests that
            are independent or positively dependent.

        Returns
        -------
        dict
            By the estimates' labels.
        """
        return pvalues.adjusted({each.label: each.pvalue for each in self.estimates}, method)

    def adjusted(self, method: Method = "holm") -> WaldResult:
        """Return a copy whose table and exports show the `adjusted_pvalues` too.

        Parameters
        ----------
        method : {"holm", "fdr"}, default "holm"

        Returns
        -------
        WaldResult
        """
        self.adjusted_pvalues(method)  # which checks it
        return replace(self, _adjustment=method)

    def to_dict(self) -> dict[str, Any]:
        """Return every field in JSON's types, with None for NaN and infinity.

        Returns
        -------
        dict
        """
        fields = dict(as_json(self), sigma=as_json(self.sigma))
        for estimate, value in zip(fields["estimates"], adjusted_of(self), strict=False):
            estimate["adjusted_pvalue"] = as_json(value)
        return fields

    def to_frame(self, *, estimates: bool = True) -> Any:
        """Return the test as a table of numbers. Needs pandas, from the ``files`` extra.

        Parameters
        ----------
        estimates : bool, default True
            Whether to give each restriction a row, which repeats the test's columns.
            Otherwise there is one row, with an estimate only for a single restriction.

        Returns
        -------
        pandas.DataFrame
        """
        return export_frame({"": self}, with_estimates=estimates).reset_index(drop=True)

    def to_markdown(self, *, estimates: bool = True) -> str:
        """Return the test as a Markdown table of one row.

        Parameters
        ----------
        estimates : bool, default True
            Whether to add a table of every estimate.

        Returns
        -------
        str
        """
        return as_markdown(export_tables({"": self}, with_estimates=estimates))

    def to_latex(self, *, estimates: bool = True) -> str:
        """Return the test as a LaTeX ``tabular`` of one row. It needs no package.

        Parameters
        ----------
        estimates : bool, default True
            Whether to add a table of every estimate.

        Returns
        -------
        str
        """
        return as_latex(export_tables({"": self}, with_estimates=estimates))

    def plot(self, figure: Any = None) -> Any:
        """Plot the tested quantities' posterior against the null, with the normal that T assumes.

        Needs matplotlib, from the ``plot`` extra. `WaldStream.plot` shows the run instead.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        ValueError
            If no draws have been kept.
        """
        return plot_posteriors({"": self}, figure)

    def __eq__(self, other: object) -> bool:
        # The same draws give equal results, whatever else came with them.
        aside = {"watched": None}
        return isinstance(other, WaldResult) and self.to_dict() | aside == other.to_dict() | aside

    def __hash__(self) -> int:
        return hash((self.hypothesis, self.n_draws))

    def __repr__(self) -> str:
        return formats.encodable(as_text(_TITLE, result_parts(self)), sys.stdout)

    def __str__(self) -> str:
        return formats.encodable_by_default(repr(self))

    def _repr_html_(self) -> str:
        return as_html(_TITLE, result_parts(self))


class WaldGroupResult(dict[str, WaldResult]):
    """A ``dict`` from labels to results, which prints as a table with a row for each.

    Its p-values and verdicts are each test's own, and `adjusted_pvalues` allows for their number.
    See "Several tests" in docs/reference.md.
    """

    _adjustment = ""

    def adjusted_pvalues(self, method: Method = "holm") -> dict[str, float]:
        """Return each test's p-value, adjusted for making them all.

        Parameters
        ----------
        method : {"holm", "fdr"}, default "holm"
            As for `WaldResult.adjusted_pvalues`.

        Returns
        -------
        dict
            By the tests' labels.
        """
        return pvalues.adjusted({label: result.pvalue for label, result in self.items()}, method)

    def adjusted(self, method: Method = "holm") -> WaldGroupResult:
        """Return a copy whose table and exports show the `adjusted_pvalues` too.

        Parameters
        ----------
        method : {"holm", "fdr"}, default "holm"

        Returns
        -------
        WaldGroupResult
        """
        self.adjusted_pvalues(method)  # which checks it
        twin = self.copy()
        twin._adjustment = method
        return twin

    def to_frame(self, *, estimates: bool = False) -> Any:
        """Return the tests as a table of numbers, indexed by label. Needs pandas.

        Parameters
        ----------
        estimates : bool, default False
            Whether to give each restriction a row. Otherwise each test has one, with an
            estimate only if it has a single restriction.

        Returns
        -------
        pandas.DataFrame
        """
        return export_frame(self, self._adjustment, with_estimates=estimates)

    def to_markdown(self, *, estimates: bool = False) -> str:
        """Return a Markdown table with a row for each test.

        Parameters
        ----------
        estimates : bool, default False
            Whether to add a table of every estimate.

        Returns
        -------
        str
        """
        return as_markdown(export_tables(self, self._adjustment, with_estimates=estimates))

    def to_latex(self, *, estimates: bool = False) -> str:
        """Return a LaTeX ``tabular`` with a row for each test. It needs no package.

        Parameters
        ----------
        estimates : bool, default False
            Whether to add a table of every estimate.

        Returns
        -------
        str
        """
        return as_latex(export_tables(self, self._adjustment, with_estimates=estimates))

    def plot(self, figure: Any = None) -> Any:
        """Plot each test's posterior, as `WaldResult.plot` does, one below the other.

        Parameters
        ----------
        figure : matplotlib Figure or SubFigure, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_posteriors(self, figure)

    def copy(self) -> WaldGroupResult:
        """Return a shallow copy, which still prints as a table."""
        return copy.copy(self)

    def __repr__(self) -> str:
        if not self._is_table:
            return super().__repr__()
        return formats.encodable(
            as_text(_GROUP_TITLE, group_parts(self, self._adjustment)), sys.stdout
        )

    def __str__(self) -> str:
        return formats.encodable_by_default(repr(self))

    def _repr_html_(self) -> str | None:
        return (
            as_html(_GROUP_TITLE, group_parts(self, self._adjustment)) if self._is_table else None
        )

    @property
    def _is_table(self) -> bool:
        """Like any dict, this one may have been emptied, or given other things to hold."""
        return bool(self) and all(isinstance(result, WaldResult) for result in self.values())
