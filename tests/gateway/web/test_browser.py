"""The console in headless Chromium."""

import re

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.support.gateways import TESTER
from tests.support.processes import peer_program
from tests.support.waiting import PATIENCE_S, until
from tests.support.web import ALARM, MARKUP, PANEL, PASSWORD, SITE, serving

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=PATIENCE_S * 1000)

STAY_ON_LOOPBACK = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
LIT = re.compile(r"\blit\b")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with async_playwright() as playwright:
        chromium = await playwright.chromium.launch(
            executable_path=peer_program("chromium"), args=["--disable-gpu", *STAY_ON_LOOPBACK]
        )
        yield chromium
        await chromium.close()


@pytest_asyncio.fixture(loop_scope="module")
async def web(tmp_path):
    async with serving(tmp_path) as served:
        yield served


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser, web):
    """No test may cause a script error, break the content policy, or load from elsewhere."""
    page, faults, urls = await browser.new_page(), [], []
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    await page.close()
    assert faults == []
    assert [url for url in urls if not url.startswith(web.url)] == []


async def log_in(page, web, name, where, password=PASSWORD):
    await page.goto(f"{web.url}/#/{where}")
    await page.get_by_label("Name").fill(name)
    await page.get_by_label("Password").fill(password)
    await button(page, "Log in").click()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def value_of(page, name):
    return page.locator(f'tr[data-point="{name}"] .readout')


async def test_an_operator_logs_in_watches_a_value_change_writes_one_and_logs_out(page, web):
    await web.start()
    await log_in(page, web, "operator", "points", "a wrong password")
    await expect(page.get_by_role("alert")).to_have_text("The name or the password is wrong.")
    await log_in(page, web, "operator", "points")
    await expect(value_of(page, "level")).to_have_text("500 cm")
    await web.gateway.set("level", 700)
    await expect(value_of(page, "level")).to_have_text("700 cm")

    await button(page, "start_at").click()
    await page.get_by_label("Value to write").fill("5000")
    await button(page, "Write").click()
    await expect(page.locator("#write")).to_contain_text("above its maximum of 1000")
    await page.get_by_label("Value to write").fill("650")
    await button(page, "Write").click()
    await expect(value_of(page, "pump")).to_have_text("on")
    assert web.gateway.value("start_at") == 650

    await page.get_by_role("link", name="Audit").last.click()
    await expect(page.locator("tbody tr").first).to_contain_text("650web operator at 127.0.0.1")
    await button(page, "Log out").click()
    await expect(page.get_by_label("Password")).to_be_visible()


async def test_an_operator_acknowledges_an_alarm(page, web):
    await web.start(SITE + ALARM)
    await log_in(page, web, "operator", "overview")
    await web.gateway.set("fault", True)
    await page.get_by_text("1 alarm to acknowledge").click()
    await expect(page.locator(".alarm")).to_contain_text("Pump stopped")
    await button(page, "Acknowledge").click()
    await expect(page.locator(".alarm")).to_contain_text("by web operator at 127.0.0.1")
    assert web.gateway.value("call_out.state") == "acknowledged"
    await page.get_by_role("link", name="Overview").click()
    await expect(page.locator("#alarm-banner")).to_have_text("1 fault still on")


async def test_durations_schedules_and_holds_are_shown_as_people_read_them(page, web):
    blocks = """\
  late: {type: on_delay, trg: week, t: 90500ms, writable: [t]}
  week: {type: weekly_timer, cams: [{days: [mon-fri, sun], on: 06:30, off: 08:00}]}
"""
    lag = "points:\n  lag: {initial: 12.5, unit: ms, writable: true}\n"
    await web.start(SITE.replace("points:\n", lag) + blocks)
    point = web.gateway.program.namespace.require("start_at")
    web.gateway.prioritise([point], lambda point: None)
    await web.gateway.command(TESTER, point, 8, 500)
    await log_in(page, web, "operator", "points")
    await expect(value_of(page, "late.t")).to_have_text("1 min 30.5 s")
    await button(page, "late.t").click()
    await expect(page.get_by_label("Value to write")).to_have_value("1min30.5s")
    await button(page, "Write").click()
    await expect(page.locator("#write")).to_contain_text("Written.")
    assert web.gateway.value("late.t") == 90_500
    await button(page, "lag").dispatch_event("click")
    await expect(page.get_by_label("Value to write")).to_have_value("12.5")
    await button(page, "start_at").dispatch_event("click")
    await expect(page.locator(".facts")).to_contain_text("by BACnet at priority 8")
    await page.get_by_role("link", name="Diagram", exact=True).click()
    await page.locator('[data-node="week"]').click()
    await expect(page.locator("pre")).to_have_text("mon-fri, sun: on at 06:30 off at 08:00")


async def test_an_admin_releases_a_hold(page, web):
    await web.start()
    point = web.gateway.program.namespace.require("start_at")
    web.gateway.prioritise([point], lambda point: None)
    await web.gateway.command(TESTER, point, 8, 500)
    await log_in(page, web, "admin", "points")
    await button(page, "start_at").click()
    await button(page, "Release the hold").click()
    await expect(page.locator(".facts")).not_to_contain_text("by BACnet")
    assert web.gateway.value("start_at") == point.initial != 500


async def test_every_page_names_the_cause_of_a_failure(page, web):
    await web.start()
    part, waiting = web.gateway.health("pump link"), [1, 2]
    part.ok()
    part.warn("one", f"a message was set aside: {MARKUP}")
    part.track("messages", lambda: len(waiting), 0.1).failed("the peer says no")
    await log_in(page, web, "viewer", "points")
    banner = page.locator("#failure-banner")
    await expect(banner).to_contain_text(re.compile("pump link has failed: .* the peer says no"))
    await banner.click()
    row = page.locator(".parts tbody tr").first
    await expect(row).to_contain_text(f"set aside: {MARKUP}messages: 2 waiting, none done yet")
    waiting.clear()
    await expect(row).to_contain_text("OKpump link")


async def test_the_overview_names_an_unread_point_and_what_it_holds(page, web, stopped_device):
    await web.start(f"""
        points: {{Q1: {{from: high}}}}
        blocks: {{high: {{type: expression, expression: io.level > 5}}}}
        modbus:
          devices:
            io: {{url: "{stopped_device.url}", points: {{level: {{table: input, address: 0}}}}}}
    """)
    await log_in(page, web, "viewer", "overview")
    waiting = page.locator("#waiting")
    await expect(waiting).to_contain_text("io.level has never been readIt holds high, Q1.")
    await stopped_device.start()
    await expect(waiting).to_be_hidden()


async def test_a_viewer_is_refused_by_the_page_and_by_the_gateway(page, web):
    await web.start()
    await log_in(page, web, "viewer", "points")
    await button(page, "level").click()
    await expect(page.locator("#write")).to_contain_text("This needs the role operator.")
    await expect(button(page, "Write")).to_have_count(0)

    # A page that has not heard of the lower role yet still has its button.
    web.accounts.set_role("user", "viewer", "operator")
    await page.route("**/api/stream", lambda route: None)
    await page.reload()
    await button(page, "level").click()
    await page.get_by_label("Value to write").fill("1")
    web.accounts.set_role("user", "viewer", "viewer")
    await button(page, "Write").click()
    await expect(page.locator("#write")).to_contain_text("Refused: this needs the role operator")
    assert web.gateway.value("level") == 500


async def test_an_open_page_follows_a_change_of_role(page, web):
    await web.start()
    await log_in(page, web, "viewer", "points")
    await expect(page.locator(".user small")).to_have_text("viewer")
    web.accounts.set_role("user", "viewer", "operator")
    await expect(page.locator(".user small")).to_have_text("operator")
    await button(page, "level").click()
    await expect(button(page, "Write")).to_be_visible()


async def test_markup_in_a_description_or_a_value_shows_as_text(page, web):
    await web.start()
    await web.gateway.set("note", MARKUP)
    await log_in(page, web, "viewer", "points")
    await expect(page.locator('[data-point="level"] .description')).to_have_text(MARKUP)
    await expect(value_of(page, "note")).to_have_text(MARKUP)
    await button(page, "level").click()
    await expect(page.locator(".drawer")).to_contain_text(MARKUP)
    await expect(page.locator("main img, main b, .drawer img, .drawer b")).to_have_count(0)


async def test_with_no_user_the_page_says_how_to_add_one(page, web):
    await web.start(roles=())
    await page.goto(web.url)
    await expect(page.locator("#no-users")).to_contain_text("relaygate user add NAME")


async def test_wires_light_up_and_a_force_is_marked_on_every_page(page, web):
    await web.start()
    await page.goto(f"{web.url}/#token={web.tokens['admin']}")
    await page.get_by_role("link", name="Diagram").click()
    wire = page.locator('.wire[data-point="high"]')
    await expect(page.locator('[data-node="high"]')).to_contain_text("value 500")
    await expect(wire).not_to_have_class(LIT)
    await web.gateway.set("level", 900)
    await expect(wire).to_have_class(LIT)

    await page.locator('[data-node="pump"]').click()
    await button(page, "Force off").click()
    await expect(page.locator('[data-node="pump"] .flag')).to_be_visible()
    assert web.gateway.value("pump") is False
    await page.set_viewport_size({"width": 360, "height": 740})
    for tab in await page.locator("nav a").all():
        await tab.click()
        await expect(page.locator("main h1")).to_contain_text(await tab.inner_text())
        await expect(page.locator("#force-banner")).to_contain_text("pump = off for")
        assert await page.locator("main").evaluate("main => main.scrollWidth") <= 360
    await page.locator("#force-banner button").click()
    await button(page, "Release").click()
    await expect(page.locator("#force-banner")).to_be_hidden()
    assert "token" not in page.url


async def test_a_force_is_released_under_another_name_of_its_point(page, web):
    await web.start()
    await web.gateway.forces.force(TESTER, "pump", True, 60_000)
    await log_in(page, web, "admin", "trends?point=Q1")
    await button(page, "Q1").click()
    await button(page, "Release").click()
    await expect(page.locator("#force-banner")).to_be_hidden()


async def test_a_reload_shows_a_bad_sites_errors_and_redraws_a_good_one(page, web):
    await web.start()
    await log_in(page, web, "admin", "overview")
    web.gateway.site.path.write_text(web.text(SITE.replace("ax: level", "ax: levl")))
    await button(page, "Reload").click()
    await expect(page.locator("#reload-outcome")).to_contain_text("site.yaml:10:")
    await expect(page.locator("#reload-outcome")).to_contain_text("did you mean 'level'?")
    await page.get_by_role("link", name="Diagram").click()
    await expect(page.locator(".node")).to_have_count(2)
    await web.gateway.change_to(web.text(SITE + "  low: {type: not, in: high}\n"))
    await expect(page.locator('[data-node="low"]')).to_have_class(LIT)


async def test_a_trend_shows_the_past_goes_on_live_and_is_exported(page, web):
    await web.start(SITE + PANEL)
    await web.gateway.set("level", 120)
    await log_in(page, web, "viewer", "trends")
    level = page.locator('[data-trend="level"]')
    await expect(level).to_contain_text("120 to 500 cm")
    await web.gateway.set("level", 950)
    await expect(level).to_contain_text("120 to 950 cm")
    await expect(level.locator(".area.forced")).to_have_count(0)
    await web.gateway.forces.force(TESTER, "level", 950, 60_000)
    await expect(level.locator(".area.forced")).to_have_count(1)
    await page.get_by_label("Add a point").fill("start_at")
    await page.keyboard.press("Enter")
    await expect(page.locator('[data-trend="start_at"]')).to_contain_text("800 · not recorded")
    async with page.expect_download() as download:
        await page.get_by_role("link", name="CSV").click()
    assert ",level,120,cm,good" in (await (await download.value).path()).read_text("utf-8")


async def test_a_trend_goes_on_after_the_clock_is_set_back(page, web):
    await web.start(SITE + PANEL)
    await log_in(page, web, "viewer", "trends?point=level")
    level = page.locator('[data-trend="level"]')
    await expect(level).to_contain_text("500 to 500 cm")
    # Loading the history again, as it does now and then, would hide a chart that stands still.
    await page.route("**/api/history/**", lambda route: route.abort())
    await web.client("admin").ask("PUT", "/api/clock", {"time": "2020-01-01T00:00:00Z"})
    await expect(page.locator(".caption")).to_contain_text("2019-12-31")
    await web.gateway.set("level", 950)
    await expect(level).to_contain_text("500 to 950 cm")


async def test_the_panel_edits_fields_works_keys_and_shows_the_highest_message(page, web):
    await web.start(SITE + PANEL)
    await log_in(page, web, "operator", "panel")
    display = page.locator(".display")
    await button(page, "800 cm").click()
    for entry, shown in (("950", "above the maximum of 900"), ("750", "Start at750 cm")):
        await page.get_by_label("Start at (700 to 900 cm)").fill(entry)
        await button(page, "OK").click()
        await expect(page.locator(".relay")).to_contain_text(shown)
    await button(page, "Idle").click()
    await page.get_by_label("Mode").select_option(label="Auto")
    await button(page, "OK").click()
    await page.get_by_role("switch", name="Run by hand").click()
    await button(page, "C1").click()
    names = ("AF1", "hand", "taken", "C1")
    await until(lambda: [web.gateway.value(name) for name in names] == [2, True, True, False])

    await web.gateway.set("note", MARKUP)
    await web.gateway.set("fault", True)
    await expect(display).to_contain_text("priority 9Level 500 cm")
    await button(page, "Next screen").click()
    await expect(display).to_contain_text(f"Check {MARKUP}")
    await web.gateway.set("fault", False)
    await button(page, "Acknowledge").click()
    await expect(display).to_contain_text("Start at")


async def test_values_are_marked_when_the_gateway_is_gone(page, web):
    await web.start()
    await log_in(page, web, "viewer", "points")
    await expect(page.locator("#state")).to_have_text("Running")
    await web.exits.aclose()
    await expect(page.locator("#lost")).to_contain_text("The values shown are not live")


async def test_ten_thousand_points_are_paged_searched_and_written(page, web):
    points = "".join(f"  p{n}: {{type: int, writable: true}}\n" for n in range(10_000))
    await web.start(f"points:\n{points}")
    await log_in(page, web, "operator", "points?show=published")
    await button(page, "Next page").click()
    await expect(page.locator("#position")).to_have_text("101\u2013200 of 10,000")
    await expect(page.locator("tbody tr")).to_have_count(100)
    await page.get_by_label("Search points").fill("p9999")
    await button(page, "p9999").click()
    huge = str(2**63 + 1)
    await page.get_by_label("Value to write").fill(huge)
    await button(page, "Write").click()
    await expect(value_of(page, "p9999")).to_have_text(huge)
    await until(lambda: web.gateway.value("p9999") == int(huge))


async def test_nothing_overlaps_in_the_layout_of_a_tangled_program(page, web):
    def gate(n):
        inputs = [f"g{n * n * 7 % 37 % n}" if n else "I1", f"g{n // 2}" if n else "I2", f"g{n - 3}"]
        return f"  g{n}: {{type: or, in: [{', '.join(inputs[: 2 + (n > 2)])}, previous g35]}}\n"

    await web.start("blocks:\n" + "".join(map(gate, range(36))))
    await log_in(page, web, "viewer", "diagram")
    await expect(page.locator(".node")).to_have_count(36)
    boxes = await page.locator(".node .body, .tag rect").evaluate_all(
        "shapes => shapes.map(shape => shape.getBoundingClientRect().toJSON())"
    )
    overlapping = [
        (a, b)
        for index, a in enumerate(boxes)
        for b in boxes[:index]
        if a["left"] < b["right"] and b["left"] < a["right"]
        if a["top"] < b["bottom"] and b["top"] < a["bottom"]
    ]
    assert overlapping == []
