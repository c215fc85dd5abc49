"""The report, the dashboard and MLflow's UI, in a real browser."""

import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from processes import selection

import srtsearch

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def served(swept, tmp_path_factory):
    """The dashboard, and with it MLflow's UI, on two sweeps."""
    out = shutil.copytree(swept.out, tmp_path_factory.mktemp("served") / "runs")
    shutil.copytree(out / "scene-grid", out / "<i>other")
    (out / "scene-grid/sweep.json").touch()
    with srtsearch.dashboard(out) as link:
        yield out, link


@contextmanager
def visit(browser, link, ours=True):
    """A page that must ask no other machine for anything and, if it is ours, log no error."""
    context = browser.new_context(viewport={"width": 1400, "height": 1300})
    page, errors, hosts = context.new_page(), [], set()
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    context.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    page.goto(link)
    yield page
    context.close()
    assert hosts <= {None, "127.0.0.1"}
    assert not (ours and errors)


def test_the_report(browser, swept, tmp_path):
    alone = shutil.copy(swept.sweep / "report.html", tmp_path)
    with visit(browser, f"file://{alone}") as page:
        expect(page.locator("h3").nth(1)).to_have_text("Band <b>")
        assert page.locator("b").count() == 0
        assert page.locator("img").first.get_attribute("alt").startswith("Observed and deconvolved")
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 400)") == [True] * 16
        expect(page.locator("body")).to_contain_text("SHA-256")
    for name in ("image", "cv_curve", "score_map", "mosaic", "pulse", "residuals", "profile"):
        assert (swept.sweep / f"soft/{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_dashboard(browser, served):
    out, link = served
    record = out / "scene-grid/<b>/trials.csv"
    lines = record.read_text().splitlines(keepends=True)
    record.write_text("".join(lines[:11]))
    with visit(browser, link) as page:
        expect(page.get_by_text("scene-grid, band soft: 42 trials")).to_be_visible()
        page.locator("select").nth(1).select_option("<b>")
        expect(page.get_by_text("scene-grid, band <b>: 10 trials")).to_be_visible()
        record.write_text("".join(lines))
        expect(page.get_by_text("scene-grid, band <b>: 42 trials")).to_be_visible()

        mu = selection(out / "scene-grid", "<b>")["mu"]
        expect(page.get_by_text(f"Refitted at μ = {mu:.3g},")).to_be_visible()
        page.get_by_role("slider").first.press("ArrowLeft")
        expect(page.get_by_text(f"Refitted at μ = {mu / 10:.3g},")).to_be_visible()

        page.locator("marimo-multiselect").get_by_role("button").first.click()
        page.locator("div[role=option]", has_text="<i>other").click()
        expect(page.get_by_text("<i>other, band <b>: 42 trials")).to_be_visible()


@pytest.mark.slow
def test_mlflow_shows_the_answer_within_three_clicks(browser, served):
    out, link = served
    chosen = selection(out / "scene-grid")
    with visit(browser, link) as page:
        run = page.get_by_role("link", name="Open in MLflow").get_attribute("href", timeout=60_000)
    from srtsearch.tracking.ui import sweeps_page

    with visit(browser, run.partition("#")[0] + sweeps_page("1"), ours=False) as page:
        expect(page.get_by_role("link", name="scene-grid / <b>")).to_be_visible()
        page.get_by_role("link", name=f"scene-grid / soft: μ={chosen['mu']:.3g}").click()
        assert run in page.url
        expect(page.get_by_text(f"Selected: μ = {chosen['mu']:.3g}")).to_be_visible()
        expect(page.get_by_text("RMSE per fold")).to_be_visible()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("image.png", exact=True).click()
        expect(page.locator("img[src^='blob:'], img[src^='data:image/png']").first).to_be_visible()
