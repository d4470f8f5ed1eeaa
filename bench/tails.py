"""The tails of one server beside their asymptotes, and many servers between their comparison bounds."""

import math

import jaxqueue as jq

from .output import shown


def heavy() -> None:
    queue = jq.Queue(jq.Gamma(1.4, 2), jq.Lomax(2.5, 1), 1)
    jq.estimate(queue, jq.WaitAbove(1))
    columns = "t", "P(wait > t)", "variance/mean^2", "relative s.e.", "seconds", "plain simulation", "z"
    with shown("Gamma(1.4, 2) gaps and Lomax(2.5, 1) service, once compiled", *columns) as table:
        for time in (10, 100, 1e3, 1e5, 1e7, 1e12):
            result, cells = jq.estimate(queue, jq.WaitAbove(time)), ["", ""]
            if time <= 100:
                plain = jq.estimate(queue, jq.WaitAbove(time), method="crude", rtol=0.01, max_seconds=30)
                score = (plain.value / result.value - 1) / math.hypot(
                    plain.relative_std_error, result.relative_std_error
                )
                cells = [str(plain), f"{score:+.1f}"]
            error = result.relative_std_error
            variance = error**2 * result.replications
            table.add_row(
                f"{time:g}", f"{result.value:.4g}", f"{variance:.1g}", f"{error:.1e}", f"{result.seconds:.2f}", *cells
            )


def asymptotes() -> None:
    counts = (20, 200, 2000)
    with shown(
        "Asymptote over truth for JointTail(slope t, t)", "model", "slope", "regime", *map(str, counts)
    ) as table:
        for gaps, service in (
            (jq.Exponential(2), jq.Exponential(1)),
            (jq.Erlang(2, 2), jq.Exponential(1)),
            (jq.Erlang(2, 2), jq.Erlang(2, 1)),
            (jq.Gamma(2, 2), jq.Pareto(2.5, 1)),
        ):
            queue, slopes = jq.Queue(gaps, service, 1), [0.5, 2.0]
            if isinstance(service, jq.Exponential | jq.Erlang):
                upper = 1 / (1 - jq.theory.cramer_lundberg(queue).gamma * service.scv)
                slopes = [0.8, 1, 1.4, upper, 1.2 * upper]
            for slope in slopes:
                cells = []
                for count in counts:
                    found = jq.theory.asymptote(queue, metric := jq.JointTail(slope * count, count))
                    truth = jq.estimate(queue, metric, max_seconds=15)
                    error = f" +-{truth.relative_std_error:.1%}" if truth.relative_std_error else ""
                    cells.append(f"{math.exp(found.log_value - truth.log_value):.4f}{error}")
                table.add_row(f"{gaps} / {service}", f"{slope:.4g}", found.regime, *cells)


def bounds() -> None:
    with shown("P(k or more present), with 95% intervals", "model", "k", "lower", "queue", "upper", "ordered") as table:
        for arrivals, service, servers, counts in (
            (jq.Poisson(90), jq.Exponential(1), 100, (100, 120)),
            (jq.Poisson(16), jq.LogNormal(mean=1, sd=1.5), 20, (20, 30)),
            (jq.Gamma(1 / 16, 2), jq.LogNormal(mean=1, sd=1.5), 20, (20, 30)),
            (jq.Poisson(14), jq.Pareto(1.5, 1), 20, (25,)),
            (jq.Poisson(80), jq.Pareto(1.5, 1), 100, (100, 110)),
        ):
            queue = jq.Queue(arrivals, service, servers)
            for count in counts:
                lower, upper = jq.comparison_bounds(queue, jq.InSystemAtLeast(count), max_seconds=20)
                truth = jq.estimate(queue, jq.InSystemAtLeast(count), method="crude", rtol=0.05, max_seconds=10)
                ordered = (lower.interval[0] if lower else 0) <= truth.interval[1] and truth.interval[
                    0
                ] <= upper.interval[1]
                cells = (_brief(each) if each else "" for each in (lower, truth, upper))
                table.add_row(f"{arrivals} / {service} / {servers}", str(count), *cells, "yes" if ordered else "NO")


def _brief(result: jq.Estimate) -> str:
    return f"{result.value:.3g} +-{result.interval[1] / result.value - 1:.0%}" + (
        "" if result.converged else " (not converged)"
    )
