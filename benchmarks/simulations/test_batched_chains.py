"""Chained equations that run as one batch draw from the same distribution as single chains."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import incomplete_ct as ict
from incomplete_ct.chain.model_matrix import contrasts
from incomplete_ct.imputation.chained import sampler

pytestmark = pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")


def sample(weight=1, nobs=60):
    rng = np.random.default_rng(0)
    a = rng.integers(0, 3, nobs)
    columns = {"a": a, "b": rng.random(nobs) < 0.2 + 0.3 * a, "c": rng.random(nobs) < 0.7 - 0.2 * a}
    frame = pd.DataFrame(columns).astype(float).mask(rng.random((nobs, 3)) < 0.25)
    return frame.assign(w=weight)


def impute(data, m, monitor=None, **options):
    model = ict.MultipleImputation(data, ["a", "b", "c"], freq_weights="w", **options)
    return model.fit(method="fcs", m=m, n_iter=6, rng=1, monitor=monitor)


def test_newtons_method_finds_the_posterior_mode(monkeypatch):
    monkeypatch.setattr(sampler, "CLOSE", 1e-14)
    rng = np.random.default_rng(0)
    x, sd = np.column_stack([np.ones(4), np.eye(4)]), np.array([10.0, 1, 1, 1, 1])
    tables = rng.poisson(3, (1, 3, 4)) * 1.0

    def logs(beta):
        return special.log_softmax(contrasts(3).T @ beta.reshape(2, 5) @ x.T, axis=0)

    def loss(beta):
        return ((beta.reshape(2, 5) / sd) ** 2).sum() / 2 - (tables * logs(beta)).sum()

    logit = sampler.TableLogit(x, contrasts(3), np.tile(sd, (2, 1)))
    zero = np.zeros((1, *logit.shape))
    found = logit.log_chances(logit.fit(tables, zero, zero))[0]
    assert found == pytest.approx(logs(optimize.minimize(loss, np.zeros(10)).x), abs=1e-4)


# With heavy rows, an empty cell's draws have such long tails that 1,500 do not settle their spread.
@pytest.mark.parametrize(("weight", "nobs"), [(1, 60), (20, 200)])
def test_a_batch_agrees_with_single_chains(weight, nobs, monkeypatch):
    together = impute(sample(weight, nobs), 1_500)
    monkeypatch.setattr(sampler, "_MANY_REGRESSIONS", np.inf)
    single = impute(sample(weight, nobs), 1_500)
    assert not together.params.equals(single.params)
    error = np.hypot(together.mc_error, single.mc_error)
    assert (abs(together.params - single.params) < 4 * error).all()
    assert together.bse.to_numpy() == pytest.approx(single.bse.to_numpy(), rel=0.12)


def test_a_batch_keeps_what_is_observed_and_avoids_structural_zeros(monkeypatch):
    monkeypatch.setattr(sampler, "_MANY_REGRESSIONS", 0)
    data = sample().query("not (a == 0 and b == 1)")
    zeros = [{"a": 0, "b": 1}]
    res = impute(data, 23, structural_zeros=zeros)
    assert len(res.imputations) == 23
    for frame in res.imputations:
        assert not ((frame.a == 0) & (frame.b == 1)).any()
        assert ((frame[list("abc")] == data[list("abc")]) == data[list("abc")].notna()).all(
            axis=None
        )
    watched = impute(data, 23, lambda frame: (frame.a == 1).mean(), structural_zeros=zeros)
    assert watched.params.equals(res.params)
