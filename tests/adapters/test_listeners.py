import pytest

from tests.support.sites import only_problem, site_from


def site(*urls, more=""):
    servers = ", ".join(f"{{url: '{url}'}}" for url in urls)
    return f"modbus: {{servers: [{servers}]}}\n{more}"


@pytest.mark.parametrize(
    "text",
    [
        site("tcp://127.0.0.1:8080", more="web: {}"),
        site("tcp://0.0.0.0:5020", "rtu+tcp://127.0.0.1:5020"),
        site("tcp://localhost:5020", "tcp://127.0.0.1:5020"),
        site("tcp://[::]:5020", more="web: {listen: '[::1]:5020'}"),
    ],
)
def test_two_listeners_on_one_port_are_refused(text):
    assert "is also that of modbus.servers.0.url" in only_problem(text)


@pytest.mark.parametrize(
    "text",
    [
        site("tcp://127.0.0.1:5020", "tcp://127.0.0.2:5020"),
        site("tcp://0.0.0.0:5020", "tcp://[::]:5020"),
        site("tcp://127.0.0.1:47808", more="bacnet: {device: 1}"),
    ],
)
def test_another_address_or_protocol_may_have_the_same_number(text):
    assert site_from(text).adapters
