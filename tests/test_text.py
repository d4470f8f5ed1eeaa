import contextlib
import inspect

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxqueue as jq
from jaxqueue.model.laws import AbstractLaw
from jaxqueue.model.quantities import RATES, TIMES, with_units
from jaxqueue.model.text import _KINDS

positive = st.floats(1e-9, 1e9)
terms = st.one_of(
    st.builds(jq.Exponential, positive),
    st.builds(jq.Deterministic, positive),
    st.builds(lambda low: jq.Uniform(low, 2 * low), positive),
    st.builds(jq.Gamma, positive, positive),
    st.builds(jq.Erlang, st.integers(1, 99), positive),
    st.builds(jq.HyperExponential, st.just([0.3, 0.7]), st.tuples(positive, positive)),
    st.builds(jq.LogNormal, mean=positive, sd=positive),
    st.builds(jq.Weibull, st.floats(0.1, 9), positive),
    st.builds(jq.Pareto, st.floats(1.01, 9), positive),
    st.builds(jq.Lomax, st.floats(1.01, 9), positive),
    st.builds(jq.Discrete, st.tuples(positive, positive), st.just([0.5, 0.5])),
    st.builds(jq.Empirical, st.lists(positive, min_size=1)),
    st.builds(jq.Poisson, positive),
    st.builds(jq.WaitAbove, positive),
    st.builds(jq.InSystemAtLeast, st.integers(0, 999)),
    st.sampled_from([jq.Loss(), jq.MeanBusy(), jq.MeanWait(), jq.Abandonment(), jq.MeanQueueLength()]),
)


@given(terms)
def test_parse_reads_what_repr_prints(term):
    assert jq.parse(repr(term)) == term
    assert hash(jq.parse(repr(term))) == hash(term)


def test_long_samples_and_scipy_laws_come_back_too():
    law = jq.Empirical(range(50_000))
    assert jq.parse(repr(law)) == law
    service = jq.Queue(jq.Poisson(1), stats.gamma(2, scale=3), 1).service
    assert repr(service) == "Scipy(gamma, 2.0, scale=3.0)"
    assert jq.parse(repr(service)).mean == 6


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("log-normal( MU = 0 , sigma=1e0, )", jq.LogNormal(mu=0, sigma=1)),
        (" mean_busy ", jq.MeanBusy()),
        ("HYPER_EXPONENTIAL([.5, .5], means=[1, +2.])", jq.HyperExponential([0.5, 0.5], [1, 2])),
        ("Erlang(2.0, mean=1)", jq.Erlang(2, 1)),
    ],
)
def test_spelling_is_forgiven(text, term):
    assert jq.parse(text) == term


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Gama(mean=1, scv=2)", r"did you mean Gamma\?"),
        ("Gamma(mean=1, svc=2)", r"did you mean scv\?"),
        ("Exponential(rate=2)", "choose from mean"),
        ("Gamma(mean=1)", "missing.*scv"),
        ("Gamma(mean=1, mean=2)", "twice"),
        ("Gamma(mean=1, 2)", "follows a named"),
        ("Uniform(0, 1", "found the end"),
        ("Uniform(0, 1) extra", "expected the end"),
        ("Uniform(2, 1)", "greater than low"),
        ("LogNormal(mean=1, sigma=1)", "either"),
        ("Exponential([1])", "must be a number"),
        ("Exponential(1e999)", "finite"),
        ("Empirical([])", "empty"),
        ("Empirical([1, -2])", r"samples\[1\]"),
        ("Empirical([[1], [1, 2]])", "flat list"),
        ("Discrete([1, 2], [1])", "one for each"),
        ("Empirical(" + "[" * 10**5, "nested"),
        ("Exponential(" * 10**5, "nested"),
        ("__import__('os').getcwd()", "unknown name"),
        ("Scipy(ttest_ind, 1)", "no law"),
        ("", "expected a name"),
    ],
    ids=lambda text: text[:30],
)
def test_errors_name_the_cause_briefly(text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        jq.parse(text)
    assert len(str(error.value)) < 400


@given(
    st.lists(
        st.sampled_from(
            [*"()[],=-.e01 \u00e9\u00a0\n", "Gamma", "Discrete", "Loss", "mean", "nan", "Scipy", "/", "min"]
        )
    )
)
def test_any_text_is_read_or_refused(pieces):
    with contextlib.suppress(ValueError):
        assert jq.parse(repr(jq.parse("".join(pieces)))) is not None


@pytest.mark.parametrize(
    ("text", "term"),
    [
        ("Exponential(mean=3min)", jq.Exponential(180)),
        ("Uniform(0, 0.1 H)", jq.Uniform(0, 360)),
        ("Gamma(250ms, scv=2)", jq.Gamma(0.25, 2)),
        ("Poisson(128/h)", jq.Poisson(128 / 3600)),
        ("Poisson(rate = 90 / 30 minutes)", jq.Poisson(0.05)),
        ("Periodic([0, 1/s, 6/min], width=1d)", jq.Periodic([0, 1, 0.1], 86_400)),
        (
            "MarkovModulated([1/s, 2/s], [[-6/min, 6/min], [1/s, -1/s]])",
            jq.MarkovModulated([1, 2], [[-0.1, 0.1], [1, -1]]),
        ),
        ("JointTail(1e3s, 4)", jq.JointTail(1000, 4)),
        ("OverflowBy(1h, [0, 5s])", jq.OverflowBy(3600, [0, 5])),
    ],
)
def test_units_become_seconds(text, term):
    assert jq.parse(text) == term
    assert repr(jq.parse(text)) == repr(term)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Uniform(1, 3min)", "high has a unit but Uniform low has none"),
        ("Periodic([5, 6], 1h)", "rates has none"),
        ("Empirical([1s, 2])", "has none"),
        ("Poisson(3min)", "is a rate"),
        ("Exponential(20/h)", "is a time"),
        ("Gamma(1s, 2s)", "scv takes no unit"),
        ("Slotted([3/s])", "takes no unit"),
        ("LogNormal(mu=1s, sigma=1)", "takes no unit"),
        ("Scipy(gamma, 2s, scale=3s)", "takes no unit"),
        ("Exponential(3mni)", "did you mean min"),
        ("Poisson(3/0s)", "not a finite"),
        ("Exponential(1e999s)", "not a finite"),
    ],
)
def test_misplaced_units_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        jq.parse(text)


@given(terms.filter(lambda term: isinstance(term, AbstractLaw) and not isinstance(term, jq.Empirical)))
def test_a_law_printed_with_units_reads_back(law):
    assert jq.parse(with_units(law)).mean == pytest.approx(law.mean, rel=1e-4)


def test_every_argument_is_known_as_a_time_a_rate_or_neither():
    neither = {"scv", "stages", "probs", "mu", "sigma", "shape", "alpha", "k", "in_system", "transition"}
    names = {name for kind in _KINDS for name in inspect.signature(kind).parameters}
    assert names - TIMES - RATES == neither
