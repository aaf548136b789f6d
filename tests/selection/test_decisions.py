"""The record of a fit's decisions, and what an unrefined fit may cost."""

import logging

import pytest

import qsuper as qs
from qsuper._selection import search


def test_the_debug_log_shows_each_decision(caplog):
    truth = qs.random_channel(4, rank=2, seed=0)
    data = qs.simulate(truth, qs.CountsDesign.random(4, rank=3, seed=0), shots=2000, seed=0)
    with caplog.at_level(logging.DEBUG, "qsuper"):
        fit = qs.recover(data)
    assert any(line.startswith("rank 3: gain") and line.endswith("dropped") for line in caplog.messages)
    beyond = next(trial for trial in fit.rank_evidence if trial.rank == 3)
    assert fit.rank == 2 and beyond.significance < 1


@pytest.mark.parametrize("options", [{"refine": False}, {"method": "als-n"}], ids=str)
@pytest.mark.parametrize("kind", ["general", "channel"])
def test_an_unrefined_fit_takes_no_step_on_all_the_values(monkeypatch, options, kind):
    truth = qs.random_channel(64, rank=3, seed=0)
    data = qs.simulate(truth, qs.BlockwiseDesign.random(64, rank=3, seed=1), noise=1e-4, seed=2)
    monkeypatch.setattr(search, "minimise", None)
    fit = qs.recover(data, rank=3, kind=kind, **options)
    assert fit.ok and 0.3 < qs.frobenius_error(fit.superoperator, truth) / fit.error < 2
