"""Whether a survey's nonresponse differs by stratum enough to bias a fit that ignores strata."""

import numpy as np

from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.survey import DesignTotals
from incomplete_ct.kernel.arrays import TINY, Array, group_rows, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing

# A bias matters at this many standard errors, where a 95% interval covers 92%; and is believed at
# this many times its own error.
_MATERIAL, _BELIEVED = 0.5, 3.0


def stratum_findings(data: Dataset) -> list[Finding]:
    """Report the analysed columns whose mean would move if respondents were reweighted by stratum.

    What the categories that are always observed explain is taken out first, since the fit has them.
    """
    request, records, totals = data.request, data.records, data.record_weights.totals
    strata = request.design and request.design.strata
    if totals is None or totals.clusters is None or strata is None or strata in records.names:
        return []
    exact, size = records.exact, len(records.variables)
    always = records.codes[:, exact[:, :size].all(0)]
    cells = group_rows(always)[1] if always.size else np.zeros(len(always), int)
    biases = {}
    for position, name in enumerate(records.names):
        if name in request.auxiliary or exact[:, position].all() or not totals.df:
            continue
        if position < size:
            levels = np.arange(len(records.variables[position].levels))[:, None]
            values = (records.codes[:, position] == levels) * 1.0
        else:
            values = np.nan_to_num(records.numbers[:, position - size])[None]
        biases[name] = _bias(values, exact[:, position], cells, totals)
    if not (biased := [name for name, bias in biases.items() if bias > _MATERIAL]):
        return []
    message = (
        f"The strata differ both in {listing(biased, 3)} and in how often it is observed, which "
        f"biases its estimates by about {max(biases.values()):.1f} standard errors. Pass "
        f"auxiliary={[*request.auxiliary, strata]!r}; if the strata are numbered, list them in "
        "levels= too."
    )
    return [Finding("response_by_stratum", message)]


def _bias(values: Array, observed: Array, cells: Array, totals: DesignTotals) -> float:
    """Give the largest believable bias of the means of `values`, in standard errors.

    Notes
    -----
    With a_h the inverse of stratum h's response rate, and E_h its respondents' total of the
    residuals, the weighting class adjustment moves the mean by Σ_h a_h E_h / N.

    References
    ----------
    Little and Rubin (2002). Statistical Analysis with Missing Data, 2nd edition, section 3.3.2.
    """
    assert totals.clusters is not None
    stratum, weights = totals.clusters.stratum, totals.counts * observed

    def by_stratum(by_record: Array) -> Array:
        return np.bincount(stratum, totals.by_cluster @ by_record)

    everyone, responding = by_stratum(np.ones(len(cells))), by_stratum(observed * 1.0)
    factors = ratio(everyone * (responding > 0), responding) * weights.sum() / everyone.sum()
    # The factors' spread is the adjustment's error, in standard errors, if the strata are alike.
    noise = np.sqrt(np.average((factors - 1) ** 2, weights=responding))
    largest = 0.0
    for each in values:
        means = np.bincount(cells, weights * each) / np.maximum(np.bincount(cells, weights), TINY)
        residuals = (each - means[cells]) * observed
        error = np.linalg.norm(totals.root(residuals[None]))
        largest = max(largest, abs(factors @ by_stratum(residuals)) / error if error else 0.0)
    return largest if largest > _BELIEVED * noise else 0.0
