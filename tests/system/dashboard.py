"""Drives the dashboard in Chromium. With a folder as its argument, it also saves screenshots."""

import random
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from lib.browser import ENTER, TAB, Browser
from lib.lab import CLIENT, RELAY, Lab, ask, eventually, open_lab, stop, verdict
from lib.web import canned_server
from lib.zones import Zone, serve

CLIENT_PAGE = "http://127.0.0.1:8001/"
MARKUP = "<img/src=x/onerror=document.title=1>.<b>bold</b>.example"


def shows(lab: Lab, browser: Browser, selector: str, wanted: str) -> None:
    eventually(lambda: wanted in browser.text(selector))
    seen = browser.text(selector)
    lab.check(f"{selector} shows", wanted if wanted in seen else seen, wanted)


def rcode(name: str) -> str:
    return verdict(ask(CLIENT, name))[0]


def check_path(lab: Lab, browser: Browser) -> None:
    lab.check("a name, then a cache hit", [*map(rcode, ["a.wild.example"] * 2)], ["NOERROR"] * 2)
    lab.check("a cloaked name", rcode("cloak.example"), "NXDOMAIN")
    browser.open(CLIENT_PAGE)
    shows(lab, browser, "#path > :nth-child(2)", "relay.example\nup, ")
    shows(lab, browser, "#path > :nth-child(3)", "target.example\nup, ")
    for index, total in enumerate(["Queries\n3", "Cache hits\n1", "Blocked\n1"], 1):
        shows(lab, browser, f"#graphs > :nth-child({index})", total)


def check_keyboard(lab: Lab, browser: Browser) -> None:
    browser.press(f"{TAB}https://cloak.example/page{ENTER}")
    shows(lab, browser, "#explanation", "ads.txt, line 2: ads.wild.example and all below it")
    browser.press(f"{TAB}{TAB}{ENTER}")
    shows(lab, browser, "#allowed", "cloak.example")
    lab.check("an allowed name", rcode("cloak.example"), "NOERROR")
    browser.click("#allowed button")
    shows(lab, browser, "#allowed", "None")
    lab.check("a name that is no longer allowed", rcode("cloak.example"), "NXDOMAIN")


def check_controls(lab: Lab, browser: Browser) -> None:
    for said, wanted in [("paused", "NOERROR"), ("is on", "NXDOMAIN")]:
        browser.click("#pause-button")
        shows(lab, browser, "#blocking", said)
        lab.check(f"blocking {said}", rcode("ads.wild.example"), wanted)
    browser.click("#flush")
    shows(lab, browser, "#notice", "The cache is empty")


def check_markup(lab: Lab, browser: Browser) -> None:
    lab.check(
        "recent queries are off", browser.value("document.querySelector('#recent').hidden"), True
    )
    browser.click("#keep-recent")
    eventually(lambda: not browser.value("document.querySelector('#recent').hidden"))
    rcode(MARKUP)
    shows(lab, browser, "#recent-rows", MARKUP)
    browser.click("#recent-rows button")
    shows(lab, browser, "#explanation", MARKUP)
    made = browser.value("[document.querySelectorAll('img, b').length, document.title]")
    lab.check("markup stays text", made, [0, "odoh-client"])


def check_appearance(lab: Lab, browser: Browser) -> None:
    backgrounds = set()
    for width, scheme in [(320, "dark"), (1100, "light")]:
        browser.emulate(width, 800, scheme)
        lab.check(
            f"fits {width} px", browser.value("document.documentElement.scrollWidth") <= width, True
        )
        backgrounds.add(browser.value("getComputedStyle(document.body).backgroundColor"))
    lab.check("light and dark", len(backgrounds), 2)
    loaded = browser.value("performance.getEntriesByType('resource').map((entry) => entry.name)")
    lab.check("nothing from outside", {url.startswith(CLIENT_PAGE) for url in loaded}, {True})
    lab.check("errors in the console", browser.errors(), [])


def check_servers(lab: Lab, browser: Browser) -> None:
    for role, url, graphs in [
        ("relay", "127.0.0.1:8002", 3),
        ("target", "me:sesame@127.0.0.1:8003", 5),
    ]:
        browser.open(f"http://{url}/")
        shows(lab, browser, "#path .own", f"this {role}\nup, ")
        drawn = browser.value("document.querySelectorAll('#graphs svg').length")
        has_names = any(word in browser.text("body") for word in ("example", "Why is"))
        lab.check(f"the {role} has totals only", (drawn, has_names), (graphs, False))


def check_trouble(lab: Lab, browser: Browser, relay: subprocess.Popen[bytes]) -> None:
    browser.open(CLIENT_PAGE)
    stop(relay)
    with canned_server(lab, "web", RELAY, {}):
        ask(CLIENT, "behind-a-portal.example")
        shows(lab, browser, "#trouble", "Run `odoh-client portal`")


def save_screenshots(browser: Browser, folder: Path) -> None:
    names = [f"{label}.wild.example" for label in ("www", "news", "mail", "cdn", "ads", "maps")]
    for _ in range(60):
        for name in random.choices(
            [*names, f"n{random.random()}.wild.example"], k=random.randrange(30)
        ):
            rcode(name)
        time.sleep(1)
    browser.open(CLIENT_PAGE)
    eventually(lambda: "Blocking is on" in browser.text("#blocking"))
    browser.click("#keep-recent")
    browser.click("#why-name")
    browser.press(f"ads.wild.example{ENTER}")
    time.sleep(1)
    for name, screen in {"dashboard": (1100, 855, "light"), "phone": (375, 2000, "dark")}.items():
        browser.emulate(*screen)
        browser.value("scrollTo(0, 0)")
        browser.screenshot(folder / f"{name}.png")


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1", "cloak CNAME ads.wild"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.write("ads.txt", "! Ads\n||ads.wild.example^\n")
    lab.write("tokens", "sesame")
    lab.start_target('listen.admin = ["0.0.0.0:8003"]\nadmin.token_file = "tokens"')
    relay = lab.start_relay('listen.admin = ["127.0.0.1:8002"]')
    lab.start_client("relay", 'listen.admin = ["127.0.0.1:8001"]\nfilter.block = ["ads.txt"]')
    with closing(Browser(lab)) as browser:
        for check in (
            check_path,
            check_keyboard,
            check_controls,
            check_markup,
            check_appearance,
            check_servers,
        ):
            check(lab, browser)
        for folder in sys.argv[1:]:
            save_screenshots(browser, Path(folder))
        check_trouble(lab, browser, relay)
