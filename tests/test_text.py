import inspect
import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxqueue as jq
from jaxqueue.model.arrivals import ARRIVALS, Batches
from jaxqueue.model.laws import LAWS, AbstractLaw
from jaxqueue.model.network import CustomerClass, Network, Station
from jaxqueue.model.quantities import RATES, TIMES, UnitCheck, with_units
from jaxqueue.model.schedule import Schedule
from jaxqueue.model.text import parse_part
from jaxqueue.model.trace import Trace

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
        ("Exponential(rate=2)", "mean=, which is 1 over a rate"),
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
    assert len(str(error.value)) < 600


@given(
    st.lists(
        st.sampled_from(
            [
                *"()[]{}:%'\\,=-.e01 \u00e9\u00a0\n",
                "of",
                "p99",
                "Gamma",
                "Discrete",
                "Loss",
                "mean",
                "nan",
                "Scipy",
                "/",
                "min",
            ]
        )
    )
)
def test_any_text_is_read_or_refused(pieces):
    try:
        term = jq.parse("".join(pieces))
    except ValueError:
        return
    assert jq.parse(repr(term)) == term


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
    neither = {"scv", "stages", "probs", "mu", "sigma", "shape", "alpha", "transition", "figures"}
    neither |= {"arrivals", "size", "servers", "overtime"}
    names = {name for kind in (*LAWS, *ARRIVALS, Schedule) for name in inspect.signature(kind).parameters}
    assert names - TIMES - RATES <= neither


FAMILIES = [
    jq.Gamma(3, 2),
    jq.LogNormal(mu=1, sigma=0.8),
    jq.Weibull(0.7, 4),
    jq.Pareto(2.5, 5),
    jq.Lomax(3.5, 0.01),
    jq.Uniform(0, 8),
    jq.HyperExponential([0.9, 0.1], [1, 9]),
]


@pytest.mark.parametrize(
    ("law", "pair"),
    [(law, pair) for law in FAMILIES for pair in ("mean cv", "mean sd", "median scv", "sd cv")]
    # Two percentiles fit two mixtures.
    + [(law, pair) for law in FAMILIES[:-1] for pair in ("p50 p99", "p10 p99_9")],
    ids=str,
)
def test_two_figures_give_the_law_back(law, pair):
    figures = {"mean": law.mean, "scv": law.scv, "cv": law.scv**0.5, "sd": law.mean * law.scv**0.5}
    figures |= zip(("median", "p50", "p99", "p10", "p99_9"), law.quantile([0.5, 0.5, 0.99, 0.1, 0.999]), strict=True)
    found = type(law)(**{name: figures[name] for name in pair.split()})
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(found)), np.hstack(jax.tree.leaves(law)), 1e-8, 1e-12)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("Gamma(mean=1.25, CV=3)", stats.gamma(1 / 9, scale=11.25)),
        ("LogNormal(median=150ms, mean=300ms)", stats.lognorm(math.log(4) ** 0.5, scale=0.15)),
        ("LogNormal(median=2, sigma=0.5)", stats.lognorm(0.5, scale=2)),
        ("LogNormal(P50=1s, p99.9=1min)", stats.lognorm(math.log(60) / stats.norm.ppf(0.999))),
        ("LogNormal(median=1, p999=60)", stats.lognorm(math.log(60) / stats.norm.ppf(0.999))),
        ("Weibull(2, median=1)", stats.weibull_min(2, scale=math.log(2) ** -0.5)),
        ("Exponential(p90=1min)", stats.expon(scale=60 / math.log(10))),
        ("Erlang(4, sd=1)", stats.gamma(4, scale=0.5)),
        ("Gamma(2, cv=50%)", stats.gamma(4, scale=0.5)),
        ("Scipy(truncnorm, -1, inf, loc=1, scale=1)", stats.truncnorm(-1, math.inf, loc=1)),
    ],
)
def test_laws_take_the_figures_that_people_have(text, truth):
    law = jq.parse(repr(jq.parse(text)))
    assert law.mean == pytest.approx(truth.mean(), rel=1e-9)
    assert law.scv == pytest.approx(truth.var() / truth.mean() ** 2, rel=1e-9)


def test_figures_can_be_traced():
    assert jax.grad(lambda cv: jq.Gamma(mean=2, cv=cv).scv)(3.0) == 6
    assert jax.grad(lambda median: jq.LogNormal(median=median, cv=1).mean)(3.0) == pytest.approx(2**0.5)
    with pytest.raises(ValueError, match="cannot trace the search"):
        jax.grad(lambda far: jq.Gamma(p50=1, p99=far).mean)(9.0)


def test_a_cv_is_not_taken_for_an_scv():
    queue = jq.Queue(jq.parse("Gamma(mean=1.25, cv=3)"), jq.Exponential(1), 1)
    assert jq.estimate(queue, jq.MeanWait()).value == pytest.approx(22.5578, abs=1e-4)


@pytest.mark.thorough
def test_a_median_is_not_taken_for_a_mean():
    queue = jq.Queue(jq.parse("Poisson(rate=20/s)"), jq.parse("LogNormal(median=150ms, mean=300ms)"), 10)
    result = jq.estimate(queue, jq.parse("WaitAbove(500ms)"), rtol=0.05, max_seconds=300)
    assert result.converged
    assert abs(result.value - 0.00154) < 4 * math.hypot(0.00007 / 2, result.value * result.relative_std_error)


def test_a_normal_law_is_asked_about_and_the_answer_can_be_pasted():
    with pytest.raises(ValueError, match=r"which is meant.*mean 1\.2876.*mean 1\.0833") as error:
        jq.parse("Normal(1, 1)")
    assert "LogNormal" not in str(error.value)
    assert jq.parse(re.search(r"Scipy\(.*?\)", str(error.value))[0]).mean == pytest.approx(1.2876, abs=1e-4)
    with pytest.raises(ValueError, match=r"Scipy\(truncnorm, -6, inf, loc=180s, scale=30s\)"):
        jq.parse("normal(sd=30s, mean=3min)")


@pytest.mark.parametrize(
    ("text", "kind", "cause"),
    [
        ("Gamma(mean=1, std=2)", None, "write sd="),
        ("Gamma(mean=1, var=2)", None, "square root"),
        ("Gamma(mean=1, cv2=2)", None, "scv= for its square"),
        ("Gamma(shape=2, scale=3)", None, r"Scipy\(gamma"),
        ("Gamma(mean=1, mode=2)", None, "choose from mean"),
        ("Gamma(medain=1, cv=2)", None, r"did you mean median\?"),
        ("Gamma(p50=1, p100=2)", None, "choose from"),
        ("Gamma(mean=1, sd=1, cv=1)", None, "two figures"),
        ("Gamma(scv=1, cv=1)", None, "two figures"),
        ("Gamma(median=1, p50=1)", None, "same figure"),
        ("Gamma(p50=2, p99=1)", None, "percentiles rise"),
        ("Gamma(p50=2s, p99=9)", None, "p99 has none"),
        ("Gamma(mean=2s, cv=9s)", None, "takes no unit"),
        ("Gamma(mean=2, sd=50%)", None, "is a time"),
        ("LogNormal(median=2, mean=1)", None, "no LogNormal law"),
        ("LogNormal(mean=1, p90=2)", None, r"more than one.*cv=0\.90.*cv=4\.839"),
        ("LogNormal(1, 2)", None, r"LogNormal\(mean=, sd=\)"),
        ("Lomax(mean=1, cv=0.5)", None, "above 1"),
        ("Uniform(mean=1, sd=1)", None, "at most 0.577"),
        ("Exponential(mean=1, cv=2)", None, "Gamma takes a spread"),
        ("Exponential(3ns)", None, "choose from us, ms"),
        ("Scipy(weibull, 2)", None, "choose from weibull_m"),
        ("Scipy(gamma, 2, scale=inf)", None, "finite"),
        ("HypoExponential([1, 2])", "law", "choose from Deterministic"),
        ("Exp(1)", "law", r"did you mean Exponential\?"),
        ("Poison(1)", "arrivals", r"did you mean Poisson\?"),
        ("Lost", "law", "choose from Deterministic"),
        ("Lost", "metric", r"did you mean Loss\?"),
        ("WaitBelow(1)", "metric", "choose from (?!.*Gamma).*WaitAbove"),
        ("p99.9", "metric", r"WaitQuantile\(0\.999\).*ResponseQuantile\(0\.999\)"),
        ("P95", None, r"WaitQuantile\(0\.95\)"),
        ("median", "metric", r"WaitQuantile\(0\.5\)"),
        ("WaitAbove(1, of=)", None, "name of a class"),
        ("Schedule([1, 2], 3, overtime=maybe)", None, "True or False"),
        ("Schedule([1s, 2s], 3s)", None, "takes no unit"),
    ],
)
def test_a_hint_never_leads_to_another_meaning(text, kind, cause):
    with pytest.raises(ValueError, match=cause):
        parse_part(text, UnitCheck(), kind)


@pytest.mark.parametrize("name", ["urgent", "true", "2nd line", "m\xe9decins", "inf", "a.b"])
def test_a_class_needs_no_quotes(name):
    assert jq.parse(f"WaitAbove(1min, of={name})") == jq.WaitAbove(60, of=name)
    assert jq.parse(f'Loss(OF = "{name}")') == jq.Loss(of=name)


@given(st.text(min_size=1))
def test_any_name_of_a_class_reads_back(name):
    assert jq.parse(repr(jq.MeanWait(of=name))).of == name


def test_a_batch_holds_other_terms_and_its_size_has_no_unit():
    sizes = jq.Discrete([1, 2], [0.5, 0.5])
    batches = jq.parse("Batches(Poisson(2/min), size=Discrete([1,2],[0.5,0.5]))")
    assert batches == Batches(jq.Poisson(1 / 30), sizes) == jq.parse(repr(batches))
    assert jq.parse(with_units(batches)) == batches
    assert jq.parse("Batches(Gamma(1s, cv=2), Scipy(geom, 0.5))").mean_rate == pytest.approx(2)
    for text, cause in [
        ("Poisson(1), 3s", "no unit"),
        ("Poisson(1), Deterministic(3s)", "no unit"),
        ("Poison(1), 3", "mean Poisson"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jq.parse(f"Batches({text})")


def test_a_trace_reads_back_with_units():
    trace = jq.parse("Trace(times=[0, 1min, 1min, 6min], durations=[2s, 3s, 3s, 1s], block=4min)")
    assert trace == Trace([0, 60, 60, 360], [2, 3, 3, 1], 240) == jq.parse(repr(trace))
    assert jq.parse(repr(Trace([0, 1, 5]))) == Trace([0, 1, 5])
    with pytest.raises(ValueError, match="block has none"):
        jq.parse("Trace([0, 1min, 6min], block=4)")


def test_schedules_and_networks_read_back():
    shifts = Schedule([8, 16], 1800, overtime=True)
    assert jq.parse("schedule(servers=[8,16], width=30min, overtime=true)") == shifts
    network = Network(
        {"desk": Station(shifts, 3), "away, for now": Station(math.inf)},
        {
            "call": CustomerClass({"desk": 2}, jq.Erlang(2, 3), arrivals=jq.Poisson(1), if_lost={"redial": 0.5}),
            "redial": CustomerClass("away, for now", jq.Uniform(1, 2), priority=-1, then={"call": 1}),
        },
    )
    assert jq.parse(repr(network)) == network
