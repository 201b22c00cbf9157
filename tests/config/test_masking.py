import pytest
from hypothesis import given
from hypothesis import strategies as st

from relaygate.config.problems import ConfigError
from tests.support.sites import problems_of, site_from

FORMS = [
    "mqtt:\n  url: mqtt://127.0.0.1\n  username: u\n  password: %s\n",
    "mqtt:\n  url: mqtt://127.0.0.1\n  password:%s\n",
    "mqtt:\n  password %s\n",
    "mqtt:\n  keepalive: 5s\n    password %s\n",
    "mqtt: {url: 'mqtt://127.0.0.1', password: %s, username: u}\n",
    "mqtt: {url: 'mqtt://127.0.0.1', password:%s}\n",
    "mqtt: {url: 'mqtt://127.0.0.1', password=%s}\n",
    "mqtt: mqtt://u:%s@127.0.0.1\n",
    "mqtt: {url: mqtt://u:%s@127.0.0.1}\n",
    "contacts: {ann: {phone: '+447700900123', pin: %s}}\n",
]
MARKS = [
    "",
    "!",
    "!!",
    "*",
    "&",
    ",",
    ", ",
    "[",
    "{",
    "}",
    '"',
    "'",
    " #",
    "@",
    "%",
    "\\",
    ":",
    " ",
]


@given(st.sampled_from(FORMS), st.tuples(*[st.sampled_from(MARKS)] * 3))
def test_no_message_shows_a_password_that_breaks_its_line(form, marks):
    try:
        problems = site_from(form % "{}Xq7zk{}Wv9jy{}".format(*marks)).warnings
    except ConfigError as error:
        problems = error.problems
    text = "\n".join(map(str, problems))
    assert "Xq7zk" not in text and "Wv9jy" not in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mqtt: {password: hunter2, alow_write: true}", "unknown key 'alow_write'"),
        ("mqtt: {pasword: hunter2}", "unknown key 'pasword'"),
        ("mqtt: {password: !hunter2 }", "YAML tag '***' is not used"),
        ("mqtt: {password:hunter2}", "unknown key 'password:***'"),
        ("mqtt:\n  password:\n    *hunter2", "alias '***'"),
        ("mqtt:\n  password:${PASSWORD:-hunter2}", "***"),
        ("points: {spin: {from: spin 2}}", "'spin 2'"),
    ],
)
def test_the_rest_of_the_message_stays(text, message):
    assert message in "\n".join(problems_of(text))
