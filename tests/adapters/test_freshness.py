import asyncio

from tests.support.waiting import until

SITE = """
    points:
      a: {type: int}
      b: {type: int}
      both: {from: sum}
    blocks:
      sum: {type: expression, expression: a + b}
"""


def points_of(gateway, *names):
    points = [gateway.program.namespace.require(name) for name in names]
    for point in points:
        point.external = True
    return points


async def test_a_value_that_is_not_renewed_turns_bad_with_what_follows_it(start):
    gateway, told = await start(SITE), []
    gateway.freshness.deadline(points_of(gateway, "a"), lambda: told.append(1)).renew(0.01)
    await until(lambda: not gateway.is_good("both"))
    assert (gateway.is_good("a"), gateway.is_good("b"), told) == (False, True, [1])


async def test_a_renewal_moves_the_deadline_either_way(start):
    gateway = await start(SITE)
    later, sooner = (gateway.freshness.deadline(points_of(gateway, name)) for name in "ab")
    later.renew(0.01)
    later.renew(100)
    sooner.renew(100)
    sooner.renew(0.05)
    await until(lambda: not gateway.is_good("b"))
    assert gateway.is_good("a")
    assert later.left_s > 60 and sooner.left_s == 0


async def test_only_the_deadline_that_was_last_renewed_counts_for_a_point(start):
    gateway = await start(SITE)
    whole = gateway.freshness.deadline(points_of(gateway, "a", "b"))
    whole.renew(0.01)
    gateway.freshness.deadline(points_of(gateway, "a")).renew(100)
    await until(lambda: not gateway.is_good("b"))
    assert gateway.is_good("a")
    whole.renew(0.01)
    await until(lambda: not gateway.is_good("a"))


async def test_reloads_do_not_keep_a_value_good_that_nobody_reads(start, stopped_broker):
    text = f"""
        points: {{outside: {{type: int}}}}
        blocks: {{sub: {{type: mqtt_subscribe, topic: t, point: outside}}}}
        mqtt: {{url: "mqtt://127.0.0.1:{stopped_broker.port}"}}
    """
    gateway = await start(text)
    gateway.freshness.deadline(points_of(gateway, "outside")).renew(100)
    for _ in range(2):
        old = gateway.freshness
        await gateway.change_to(text)
        await asyncio.sleep(0)
        (deadline,) = gateway.freshness.running
        assert not old.running and 60 < deadline.left_s < 100
