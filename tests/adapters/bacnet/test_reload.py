from tests.support.waiting import until


def site(port, points, objects="AV1: x"):
    return f"""
        points: {{{points}x: {{type: float, writable: true}}}}
        bacnet: {{device: 1234, ip: {{address: "127.0.0.1:{port}"}}, allow_write: true,
                 objects: {{{objects}}}}}
    """


async def test_subscriptions_and_priorities_last_while_the_objects_are_the_same(serve, bms, port):
    gateway = await serve(site(port, ""))
    await bms.subscribe("AV1", confirmed=True)
    # An analog notification that still waits gives way to the next, so each is awaited.
    await until(lambda: bms.notified("AV1") == [0])
    await gateway.set("x", 1)
    await until(lambda: bms.notified("AV1") == [0, 1])
    await bms.write("AV1", 8.0, priority=8)
    await until(lambda: bms.notified("AV1") == [0, 1, 8])
    await gateway.change_to(site(port, "first: {initial: 5}, "))
    assert (gateway.value("x"), gateway.parts["bacnet ip"].state) == (8, "ok")
    await bms.write("AV1", None, priority=8)
    await until(lambda: bms.notified("AV1") == [0, 1, 8, 1])
    assert (gateway.value("x"), gateway.value("first")) == (1, 5)


async def test_new_objects_restart_the_device_and_a_hold_stays(serve, bms, port):
    gateway = await serve(site(port, ""))
    await bms.write("AV1", 8.0, priority=8)
    await gateway.change_to(site(port, "first: {initial: 5}, ", "AV1: x, AI1: first"))
    await until(lambda: gateway.health("bacnet ip").state == "ok")
    await bms.shows("AI1", 5)
    await bms.write("AV1", 9.0, priority=9)
    assert gateway.value("x") == 8


async def test_a_hold_ends_with_its_object(serve, bms, port):
    gateway = await serve(site(port, ""))
    await gateway.set("x", 1)
    await bms.write("AV1", 8.0, priority=8)
    await gateway.change_to(site(port, "", "AV2: AF1"))
    assert gateway.value("x") == 1
