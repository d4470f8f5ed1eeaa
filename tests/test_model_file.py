import math

import pytest

import jaxqueue as jq
from jaxqueue.model.model_file import MOST_BYTES, read_model
from jaxqueue.model.network import CustomerClass, Network, Station
from jaxqueue.model.quantities import UnitCheck
from jaxqueue.model.schedule import Schedule
from jaxqueue.model.text import parse_part

CENTRE = """
format_version = 1

[stations.agents]
servers = "Schedule([8, 16], width=30min, overtime=true)"
waiting_room = 20

[stations."on hold"]
servers = inf

[classes.call]
station = { agents = 2 }
service = "Gamma(mean=3min, cv=2)"
arrivals = "Poisson(90/h)"
patience = "Exponential(1min)"
priority = -1
reserve = 1
if_lost = { redial = 0.5 }
if_abandoned.redial = 0.25

[classes.redial]
station = "on hold"
service = "Uniform(0, 10min)"
then = { call = 1 }
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "centre.toml"


@pytest.mark.parametrize(
    "content",
    [
        CENTRE.encode(),
        CENTRE.replace("\n", "\r\n").encode("utf-8-sig"),
        CENTRE.replace("\n", "\r").encode(),
        CENTRE.encode("utf-16"),
        CENTRE.replace(" ", "\xa0").encode(),
        CENTRE.replace("inf", '"unlimited"').encode(),
    ],
    ids=["plain", "windows", "old mac", "powershell", "pasted", "in words"],
)
def test_a_file_gives_the_network_that_python_builds(path, content):
    path.write_bytes(content)
    call = CustomerClass(
        {"agents": 2},
        jq.Gamma(180, 4),
        arrivals=jq.Poisson(0.025),
        patience=jq.Exponential(60),
        priority=-1,
        reserve=1,
        if_lost={"redial": 0.5},
        if_abandoned={"redial": 0.25},
    )
    network = Network(
        {"agents": Station(Schedule([8, 16], 1800, overtime=True), 20), "on hold": Station(math.inf)},
        {"call": call, "redial": CustomerClass("on hold", jq.Uniform(0, 600), then={"call": 1})},
    )
    assert read_model(path) == network == jq.parse(repr(network))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format_version = 1", "format_version = 2", "reads format_version = 1"),
        ("format_version = 1", "format_version = true", "format_version is True"),
        ("[stations.agents]", "[station.agents]", r"unknown key 'station'; did you mean stations\?"),
        ("waiting_room", "waitingroom", r"\[stations.agents\]: unknown key 'waitingroom'; did you mean waiting_room\?"),
        ("waiting_room = 20", "waiting_room = -1", r"\[stations.agents\]: waiting_room must be 0 or more"),
        ("servers = inf", "", r"\[stations.'on hold'\]: servers is missing"),
        ("servers = inf", "servers = [8, 16]", r"servers must be a whole number, inf, or a schedule"),
        ("servers = inf", "servers = true", "servers must be a number"),
        ('"Gamma(mean=3min, cv=2)"', "Gamma(mean=3min)", r"not valid TOML.*line 13.*needs quotes"),
        ('"Gamma(mean=3min, cv=2)"', "3", r"\[classes.call\] service must be a law as text"),
        ('"Gamma(mean=3min, cv=2)"', '"Poisson(1/s)"', r"\[classes.call\] service must be a law"),
        ('"Exponential(1min)"', '"30s"', r"\[classes.call\] patience must be a law as text, such as .Exponential"),
        ("Gamma", "Gama", r"\[classes.call\] service: unknown name 'Gama'; did you mean Gamma\?"),
        ("0, 10min", "0, 600", r"width in \[stations.agents\] servers has a unit but .*\[classes.redial\] service"),
        ("redial = 0.5", "redial = 1.5", r"\[classes.call\]: the chances in if_lost"),
        ("redial = 0.5", "redail = 0.5", "if_lost of class 'call' leads to an unknown class 'redail'"),
        ("{ call = 1 }", '"call"', r"\[classes.redial\]: then must give each next class its chance"),
        ("[classes.redial]", "[[classes.redial]]", "must be a table with station and service"),
        ("priority = -1", "priority = 2024-01-01", "priority must be a number"),
        ("priority = -1", "priority = " + "[" * 5000, "nested too deep"),
        ("format_version = 1", 'format_version = "1"', "format_version is a number, so write 1 with no quotes"),
        ("servers = inf", 'servers = "4"', "servers is a number, so write 4 with no quotes"),
        ("format_version = 1", "```toml", "in '```toml'; remove"),
        ('"Exponential(1min)"', "\u201cExponential(1min)\u201d", "line 15.*curly quotes"),
        ('[stations."on hold"]', "[stations.on hold]", "a name with spaces or accents needs quotes"),
        ("[classes.redial]", "[classes.call]", "give each name and each key once"),
        (CENTRE, "", r"a table \[stations.NAME\]"),
        (CENTRE, "#" * (MOST_BYTES + 1), "up to 4 MiB"),
        (CENTRE, "".join(f"[stations.s{i}]\n" for i in range(257)), "at most 256 stations"),
    ],
    ids=lambda text: text[:24],
)
def test_an_error_names_the_file_the_table_and_the_key(path, old, new, cause):
    path.write_text(CENTRE.replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=rf"centre\.toml: .*{cause}"):
        read_model(path)


def test_a_file_that_cannot_be_read_is_refused(path):
    with pytest.raises(ValueError, match="cannot read the model file"):
        read_model(path)
    path.write_text(CENTRE + "# caf\xe9", "cp1252")
    with pytest.raises(ValueError, match="UTF-8"):
        read_model(path)


def test_a_metric_must_have_units_if_the_file_has(path):
    path.write_text(CENTRE)
    units = UnitCheck()
    read_model(path, units)
    with pytest.raises(ValueError, match="WaitAbove t has none"):
        parse_part("WaitAbove(20, of=call)", units)


def test_the_text_form_takes_a_pasted_no_break_space():
    assert jq.parse("Schedule([8,\xa016],\u202fwidth=30\xa0min)\xa0") == Schedule([8, 16], 1800)
