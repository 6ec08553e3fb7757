"""Drives the three dashboards in Chromium. Given a folder, it also saves screenshots there."""

import os
import random
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from lib.browser import ENTER, TAB, Browser
from lib.lab import CLIENT, RELAY, TARGET, TARGET_DNS, Lab, ask, eventually, open_lab, stop, verdict
from lib.web import Response, canned_server, request
from lib.zones import Zone, serve

CLIENT_PAGE = "http://127.0.0.1:8001/"
PAGES = {
    "client": CLIENT_PAGE,
    "relay": "http://127.0.0.1:8002/",
    "target": "http://me:sesame@127.0.0.1:8003/",
}
LISTS = ("127.0.0.9", 443)
ODOH = "application/oblivious-dns-message"
CONTACT = "<img src=x onerror=alert(1)><b>noc@example.org</b>"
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
    browser.press(f"{TAB}{TAB}https://cloak.example/page{ENTER}")
    shows(lab, browser, "#explanation", "ads.txt, line 2: ads.wild.example and all below it")
    browser.press(f"{TAB}{TAB}{ENTER}")
    shows(lab, browser, "#allowed", "cloak.example")
    lab.check("an allowed name", rcode("cloak.example"), "NOERROR")
    browser.click("#allowed button")
    shows(lab, browser, "#allowed", "None")
    lab.check("a name that is no longer allowed", rcode("cloak.example"), "NXDOMAIN")


def type_into(browser: Browser, selector: str, keys: str) -> None:
    browser.value(f"document.querySelector('{selector}').value = ''")
    browser.click(selector)
    browser.press(keys)


def check_own_block(lab: Lab, browser: Browser) -> None:
    type_into(browser, "#why-name", f"news.wild.example{ENTER}")
    shows(lab, browser, "#explanation", "news.wild.example. is resolved")
    browser.click("#block")
    shows(lab, browser, "#blocked", "news.wild.example")
    lab.check("a blocked name", rcode("www.news.wild.example"), "NXDOMAIN")


def check_list_refresh(lab: Lab, browser: Browser) -> None:
    shows(lab, browser, "#lists", "not in force")
    shows(lab, browser, "#lists", "The download failed")
    with canned_server(lab, "web", LISTS, {"/more.txt": Response(200, b"more.wild.example")}):
        browser.click("#lists button")
        shows(lab, browser, "#lists", "Checked just now")
    lab.check("a downloaded list", rcode("more.wild.example"), "NXDOMAIN")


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


def check_recent(lab: Lab, browser: Browser) -> None:
    for _ in range(2):
        ask(CLIENT, "ads.wild.example", source="127.0.5.9")
    shows(lab, browser, "#top-blocked", "ads.wild.example.\n2")
    shows(lab, browser, "#top-devices", "127.0.5.9\n2")
    type_into(browser, "#search", "127.0.5")
    shows(lab, browser, "#matches", "2 of 2")
    shows(lab, browser, "#recent-rows", "127.0.5.9")
    shows(lab, browser, "#recent-rows", "the name is on a block list")


def check_qr_code(lab: Lab, browser: Browser) -> None:
    browser.emulate(1100, 800, "dark")
    browser.value("document.querySelector('#qr-code').scrollIntoView({ block: 'center' })")
    browser.screenshot(lab.folder / "code.png")
    scanned = lab.run("zbarimg", "--quiet", "--raw", "--nodbus", "code.png")
    lab.check("the QR code", scanned, "https://ca.example:8443/profile.mobileconfig")


def check_appearance(lab: Lab, browser: Browser, page: str = CLIENT_PAGE) -> None:
    backgrounds = set()
    for width, scheme in [(320, "dark"), (1100, "light")]:
        browser.emulate(width, 800, scheme)
        lab.check(
            f"fits {width} px", browser.value("document.documentElement.scrollWidth") <= width, True
        )
        backgrounds.add(browser.value("getComputedStyle(document.body).backgroundColor"))
    lab.check("light and dark", len(backgrounds), 2)
    loaded = browser.value("performance.getEntriesByType('resource').map((entry) => entry.name)")
    lab.check("nothing from outside", {page[-6:] in url for url in loaded}, {True})
    lab.check("errors in the console", browser.errors(), [])


def check_servers(lab: Lab, browser: Browser) -> None:
    request(RELAY, "GET /nothing", has_tls=True)
    request(TARGET, "POST /dns-query", b"?", {"content-type": ODOH}, has_tls=True)
    for role, graphs, error in [("relay", 3, "http request error"), ("target", 5, "unreadable")]:
        browser.open(PAGES[role])
        shows(lab, browser, "#path .own", f"this {role}\nup")
        for fact in (f"https://{role}.example/", "sdns://", "expires in", "Connections", CONTACT):
            shows(lab, browser, "#facts", fact)
        shows(lab, browser, "#errors", error)
        made = [
            browser.value(f"document.querySelectorAll('{it}').length")
            for it in ("#graphs svg", "img, b")
        ]
        lab.check("graphs, and no markup", made, [graphs, 0])
        has_query = any(word in browser.text("body") for word in ("wild", "127.0.0.1"))
        lab.check(f"the {role} shows no name and no client", has_query, False)
        check_appearance(lab, browser, PAGES[role])


def check_target(lab: Lab, browser: Browser) -> None:
    shows(lab, browser, "#facts", "Key")
    shows(lab, browser, "#lists", "filter.block_rules")
    type_into(browser, "#why-name", f"<b>.listed.example{ENTER}")
    shows(lab, browser, "#explanation", "<b>.listed.example. is blocked")
    type_into(browser, "#flush-name", f"a.wild.example{ENTER}")
    shows(lab, browser, "#notice", "Answers removed: 1")
    type_into(browser, "#anchor-zone", f"example{ENTER}")
    shows(lab, browser, "#anchors", "example.\nfor 60 min")
    lab.check("not validated", verdict(ask(TARGET_DNS, "a.wild.example"))[1], False)
    browser.click("#anchors button")
    shows(lab, browser, "#anchors", "None")
    lab.edit("target.toml", "admin.token_file", "admin.tokens_file")
    browser.click("#reload")
    shows(lab, browser, "#failed-reload", "did you mean admin.token_file?")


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
    screens = {"light": (1100, "light"), "dark": (1100, "dark"), "phone": (375, "light")}
    for role, page in PAGES.items():
        browser.open(page)
        time.sleep(1)
        if role == "client":
            type_into(browser, "#why-name", f"ads.wild.example{ENTER}")
            type_into(browser, "#search", "ads")
        time.sleep(1)
        for name, (width, scheme) in screens.items():
            browser.emulate(width, 100, scheme)
            browser.emulate(width, min(browser.value("document.body.scrollHeight"), 3600), scheme)
            browser.value("scrollTo(0, 0)")
            browser.screenshot(folder / f"{role}-{name}.png")


with open_lab() as lab:
    example = Zone("example.", ["*.wild A 192.0.2.1", "cloak CNAME ads.wild"], "ED25519")
    serve(lab, Zone(".", [], "ECDSAP256SHA256", children=[example]))
    lab.make_certificates()
    lab.write("ads.txt", "! Ads\n||ads.wild.example^\n")
    lab.write("tokens", "sesame")
    operator = f'operator = {{ name = "Example Networks", contact = "{CONTACT}" }}'
    lab.start_target(f"""{operator}
    listen.admin = ["0.0.0.0:8003"]
    admin.token_file = "tokens"
    filter.block_rules = ["listed.example"]""")
    relay = lab.start_relay(f'{operator}\nlisten.admin = ["127.0.0.1:8002"]')
    hosts = f'{{ "lists.example" = ["{LISTS[0]}"], "relay.example" = ["{RELAY[0]}"] }}'
    os.environ["ODOH__OUTBOUND"] = f'{{ ca_files = ["ca.pem"], bootstrap = [], hosts = {hosts} }}'
    lab.start_client(
        "relay",
        """listen.admin = ["127.0.0.1:8001"]
        listen.https = ["127.0.0.1:8443"]
        tls = { cert = "web.pem", key = "web.key" }
        filter.block = ["ads.txt", "https://lists.example/more.txt"]""",
    )
    with closing(Browser(lab)) as browser:
        for check in (
            check_path,
            check_keyboard,
            check_own_block,
            check_list_refresh,
            check_controls,
            check_markup,
            check_recent,
            check_qr_code,
            check_appearance,
            check_servers,
            check_target,
        ):
            check(lab, browser)
        for folder in sys.argv[1:]:
            save_screenshots(browser, Path(folder))
        check_trouble(lab, browser, relay)
