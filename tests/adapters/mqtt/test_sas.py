"""Azure IoT Hub's tokens, against a broker that checks them as the hub's documentation says."""

import hashlib
import hmac
import time
from base64 import b64decode, b64encode
from urllib.parse import parse_qsl, quote_plus

import pytest

from relaygate.adapters.mqtt import sas
from tests.support.mqtt_outbox import DATA, site
from tests.support.mqtt_site import PREFIX, complaints, is_online
from tests.support.sites import only_problem
from tests.support.waiting import until

KEY = b64encode(bytes(range(200, 232))).decode()


def is_valid(username, password):
    scheme, _, query = password.partition(" ")
    token = dict(parse_qsl(query))
    signed = f"{quote_plus(token['sr'])}\n{token['se']}".encode()
    return (
        (scheme, token["sr"]) == ("SharedAccessSignature", "127.0.0.1/devices/well-3")
        and username == "127.0.0.1/well-3/?api-version=2021-04-12"
        and b64decode(token["sig"]) == hmac.new(b64decode(KEY), signed, hashlib.sha256).digest()
        and int(token["se"]) > time.time()
    )


async def test_a_token_is_renewed_with_no_outage(start, faulty, caplog, monkeypatch):
    monkeypatch.setattr(sas, "RENEWAL_SHARE", 0.3 / 3600)
    faulty.judge_login = is_valid
    block = "    blocks: {w: {type: mqtt_subscribe, topic: w, point: AF1}}"
    gateway = await start(site(faulty.url, f"client_id: well-3, sas_key: {KEY}") + block)
    await until(lambda: faulty.send("w", "4") and gateway.is_good("AF1"))
    logins = len(faulty.logins)
    await until(lambda: len(faulty.logins) > logins + 2)
    await gateway.set("limit", 1)
    await until(lambda: faulty.values(DATA).get("limit") == 1)
    assert gateway.is_good("AF1")
    assert (set(faulty.texts(f"{PREFIX}/status")), complaints(caplog)) == ({"online"}, [])


async def test_a_clock_that_is_behind_is_named_and_each_jump_brings_a_new_token(
    start, faulty, quick, caplog, monkeypatch
):
    error_s = [-86_400]
    monkeypatch.setattr(sas, "time", lambda: time.time() + error_s[0])
    monkeypatch.setattr(sas, "CLOCK_CHECK_S", 0.02)
    faulty.judge_login = is_valid
    gateway = await start(site(faulty.url, f"client_id: well-3, sas_key: {KEY}"))
    await until(lambda: "clock" in gateway.parts["mqtt broker"].last_error)
    error_s[0] = -3000
    await until(lambda: is_online(gateway))
    logins, error_s[0] = len(faulty.logins), 0
    await until(lambda: len(faulty.logins) > logins)
    shown = caplog.text + str(gateway.status())
    assert KEY not in shown
    assert "sig=" not in shown


async def test_a_clock_that_goes_back_does_not_put_the_renewal_off(start, faulty, monkeypatch):
    monkeypatch.setattr(sas, "RENEWAL_SHARE", 0.3 / 3600)
    monkeypatch.setattr(sas, "time", lambda: time.time() - 86_400 * len(faulty.logins))
    await start(site(faulty.url, f"sas_key: {KEY}"))
    await until(lambda: len(faulty.logins) > 1)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("sas_key: hunter2!", "not a key in Base64"),
        (f"sas_key: {KEY}, password: hunter2", "the password is made from this key"),
    ],
)
def test_a_wrong_key_is_refused_and_not_quoted(options, expected):
    problem = only_problem(site("mqtt://a", options))
    assert expected in problem
    assert "hunter2" not in problem
