from datetime import UTC, datetime, timedelta

from tests.support.gateways import TESTER
from tests.support.modems import BACKUP, BOSS, DUTY, STRANGER
from tests.support.waiting import until

SITE = f"""
    name: well-3
    points:
      level: {{initial: 812, unit: cm}}
      start_at: {{initial: 800, min: 0, max: 1000, unit: cm, writable: true, retain: true}}
      dose: {{initial: 0.5, writable: true}}
      F3: {{retain: false}}
    blocks:
      ran_free: {{type: latching_relay, s: not F1}}
      gate: {{type: sms_input, on: Open the gate, off: Close the gate, ring: true}}
      door: {{type: sms_input, contacts: [boss], ring: true, answer: true}}
    contacts:
      duty: {{phone: {DUTY}, control: true}}
      backup: {{phone: {BACKUP}}}
      boss: {{phone: {BOSS}, control: true, pin: s3cret}}
    sms: {{port: modem}}
"""


async def test_people_set_and_read_points_in_their_own_way(start, modem, caplog):
    gateway = await start(SITE)
    assert await modem.ask("start_at=750") == "OK: start_at=750 cm"
    assert await modem.ask("level?") == "level=812 cm"
    answer = await modem.ask("Start at = 700 CM, Dose=1,25. Level ?")
    assert answer == "OK: start_at=700 cm, dose=1.25\nlevel=812 cm"
    assert (gateway.value("start_at"), gateway.value("dose")) == (700, 1.25)
    assert "start_at = 700 from sms duty" in caplog.text
    status = (await modem.ask("STATUS")).split("\n")
    assert status[0].startswith("well-3 20")
    assert status[1:] == ["level=812 cm", "start_at=700 cm", "dose=1.25", "F3=0"]
    assert "Settable: start_at, dose, F3\nTexts: Open the gate" in await modem.ask("Help")
    assert "Do you mean level?" in await modem.ask("levle?")


async def test_a_text_is_told_when_a_higher_priority_holds_its_point(start, modem):
    gateway = await start(SITE)
    point = gateway.program.namespace.require("start_at")
    gateway.prioritise([point], lambda point: None)
    await gateway.command(TESTER, point, 8, 500)
    assert (await modem.ask("start_at=750; dose=2")).split("\n") == [
        "OK: start_at=750 cm, dose=2",
        "But start_at is held at priority 8: the write waits for its release",
    ]
    assert (gateway.value("start_at"), gateway.value("dose")) == (500, 2)


async def test_a_value_that_is_refused_is_audited(start, modem):
    gateway = await start(SITE)
    await modem.ask("start_at=Auto")
    await gateway.flush()
    query = "SELECT origin, point, refusal FROM audit"
    rows = await gateway.saver.read(lambda file: file.execute(query).fetchall())
    assert rows == [("sms duty", "start_at", "start_at takes a number, not 'Auto'")]


async def test_a_reply_marks_a_forced_value(start, modem):
    gateway = await start(SITE)
    await gateway.forces.force(TESTER, "level", 5, 60_000)
    assert await modem.ask("level?") == "level=5 cm (forced)"


async def test_a_text_is_applied_whole_or_not_at_all(start, modem):
    gateway = await start(SITE)
    assert "above its maximum of 1000" in await modem.ask("F2=on; start_at=1001")
    assert await modem.ask("F2=on; level=1") == "ERROR 34: level is not writable"
    assert await modem.ask("F2=on; F2=off") == "ERROR 6: F2 is given two values"
    assert not gateway.value("F2")


async def test_a_devices_point_is_set_only_by_itself(start, modem, device):
    points = "{relay: {table: coil, address: 0, writable: true}}"
    url = f"tcp://127.0.0.1:{device.port}"
    gateway = await start(
        SITE + f"    modbus: {{devices: {{io: {{url: '{url}', points: {points}}}}}}}"
    )
    await until(lambda: gateway.value("io.online"))
    assert "in a text of its own" in await modem.ask("F2=1; io.relay=1")
    assert await modem.ask("Io. Relay=on") == "OK: io.relay=1"
    await until(lambda: gateway.value("io.relay"))


async def test_a_flag_is_back_before_the_first_scan_unless_it_has_changed_since(start, modem):
    gateway = await start(SITE)
    await modem.ask("F1=1 F2=1 F3=1 dose=2")
    await gateway.set("F2", False)
    await gateway.stop()
    gateway = await start(SITE.replace("initial: 0.5", "initial: 0.7"))
    names = ("F1", "ran_free", "F2", "F3", "dose")
    assert [gateway.value(name) for name in names] == [True, False, False, False, 0.7]


async def test_strangers_get_no_reply_and_are_logged(start, modem, caplog):
    gateway = await start(SITE)
    for sender in (STRANGER, "900123", '"07700900123"'):
        modem.text(sender, "F2=1")
    assert await modem.ask("F2?", "07700900123") == "F2=0"
    assert [one.number for one in modem.received] == ["07700900123"]
    assert f"ignored a text from '{STRANGER}'" in caplog.text
    assert gateway.parts["sms modem"].counters["from strangers"] == 3
    assert modem.is_emptied


async def test_a_national_number_in_the_site_takes_the_sims_country(start, modem):
    await start("contacts: {duty: {phone: 07700 900123, control: true}}\nsms: {port: modem}")
    assert await modem.ask("F1?") == "F1=0"


async def test_a_contact_without_control_may_neither_write_nor_read(start, modem):
    gateway = await start(SITE)
    for text in ("F2=1", "level?", "open the gate"):
        assert await modem.ask(text, BACKUP) == "ERROR 34: this number may not command"
    assert not (gateway.value("F2") or gateway.value("gate"))


async def test_a_pin_is_needed_and_cannot_be_found_by_trying(start, modem, caplog):
    gateway = await start(SITE)
    assert await modem.ask("S3cret F2=1", BOSS) == "OK: F2=1"
    assert await modem.ask("s3cret ###F3=1;", BOSS) == "OK: F3=1"
    for guess in ("", "1111", "2222", "3333", "4444"):
        assert await modem.ask(f"{guess} F2=0", BOSS) == "ERROR 37: start the text with your PIN"
    assert "too many wrong PINs" in await modem.ask("s3cret F2=0", BOSS)
    assert gateway.value("F2")
    assert "3cret" not in caplog.text


async def test_an_old_command_is_refused(start, modem):
    gateway = await start(SITE)
    answer = await modem.ask("F2=1", sent_at=datetime.now(UTC) - timedelta(minutes=16))
    assert "more than 15min old" in answer
    assert not gateway.value("F2")


async def test_another_gateways_error_is_not_answered(start, modem):
    await start(SITE)
    modem.text(DUTY, "ERROR 6: that is not understood. Send HELP")
    assert await modem.ask("F1?") == "F1=0"


async def test_texts_switch_an_input_which_survives_a_restart(start, modem):
    gateway = await start(SITE)
    assert await modem.ask("open  the Gate.") == "OK: gate=1"
    await gateway.stop()
    gateway = await start(SITE)
    assert gateway.value("gate")
    assert (await modem.ask("gate.received=0")).startswith("ERROR 34")
    await modem.ask("Close the gate")
    assert not gateway.value("gate")


async def test_an_input_goes_off_after_its_delay(start, modem):
    gateway = await start(f"""
        blocks:
          pulse: {{type: sms_input, off_delay: 50ms}}
          count: {{type: up_down_counter, cnt: pulse}}
        contacts: {{duty: {{phone: {DUTY}, control: true}}}}
        sms: {{port: modem}}
    """)
    for count in (1, 2):
        await modem.ask("1#1")
        await until(lambda: not gateway.value("pulse"))
        assert gateway.value("count.value") == count


async def test_a_ring_is_an_input_for_as_long_as_it_lasts(start, modem):
    gateway = await start(SITE)
    await until(lambda: gateway.value("sms.online"))
    modem.ring("07700900123")
    await until(lambda: gateway.value("gate"))
    assert not gateway.value("door")
    modem.hang_up()
    await until(lambda: not gateway.value("gate"))
    assert not modem.count("ATA")


async def test_a_call_is_answered_where_the_block_says_so(start, modem, monkeypatch):
    monkeypatch.setattr("relaygate.adapters.sms.calls.ANSWERED_FOR_S", 0.3)
    gateway = await start(SITE)
    await until(lambda: gateway.value("sms.online"))
    seen = []
    points = [gateway.program.namespace.require(name) for name in ("door", "gate")]
    with gateway.watch(points, lambda changed: seen.extend(point.name for point in changed)):
        modem.ring(BOSS)
        await until(lambda: len(seen) == 2)
    assert seen == ["door", "door"], "a contact with a PIN rings only where it is named"
    assert (modem.count("ATA"), modem.call) == (1, None)


async def test_calls_from_others_are_refused(start, modem, caplog):
    gateway = await start(SITE)
    await until(lambda: gateway.value("sms.online"))
    for caller in (STRANGER, BACKUP, ""):
        modem.ring(caller)
        await until(lambda: modem.call is None)
        await modem.ask("F1?")
    assert "ringing" not in caplog.text
    assert f"refused a call from '{STRANGER}'" in caplog.text
