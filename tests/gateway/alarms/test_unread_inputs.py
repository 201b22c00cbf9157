from tests.support.waiting import until


async def test_a_reset_that_was_never_read_holds_no_alarm_back(start, stopped_device, mail_server):
    await mail_server.start(tls="none")
    gateway = await start(f"""
        blocks: {{a: {{type: message_output, trg: F1, r: io.reset, text: Fault, to: duty}}}}
        contacts: {{duty: {{email: duty@example.org}}}}
        email: {{url: "smtp://127.0.0.1:{mail_server.port}", sender: a@example.org, tls: none}}
        modbus:
          devices:
            io: {{url: "{stopped_device.url}", points: {{reset: {{table: coil, address: 0}}}}}}
    """)
    await gateway.set("F1", True)
    await until(lambda: mail_server.mails)
    assert not gateway.is_good("io.reset")
