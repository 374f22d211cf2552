"""The page as a browser lays it out, on a phone and on a desk."""

import itertools
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from models import PRICES, Storage, persistent

import socfw
from socfw.report import over_time

WIDTHS = {"phone": 375, "desk": 1280}
METHODS = {"SDP": socfw.SDP(), "MPC with a rather long name": socfw.MPC()}


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    installed = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with api.sync_playwright() as playwright:
        try:
            opened = playwright.chromium.launch(executable_path=installed)
        except api.Error:
            pytest.skip("there is no Chromium: run `playwright install chromium`")
        yield opened
        opened.close()


@pytest.fixture(scope="module", params=["advice", "backtest", "study"])
def report(request, tmp_path_factory):
    prices, grid = persistent(300, frequency="h"), socfw.Grid(points=11)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if request.param == "advice":
            result = socfw.advise(Storage(), prices, methods=METHODS, processes=[socfw.Autoregression()], solver=grid)
        elif request.param == "backtest":
            result = socfw.backtest(Storage(), METHODS, prices, stages=20, step=10, solver=grid)
        else:
            result = socfw.compare(Storage(), METHODS, PRICES, sample_sizes=[2, 6], replications=5, solver=grid)
        result.report(path := tmp_path_factory.mktemp("page") / "report.html")
    return request.param, path


@pytest.mark.parametrize("width", WIDTHS.values(), ids=WIDTHS)
def test_the_page_fits_and_leads_with_the_decision(browser, report, width):
    kind, path = report
    page, requests = browser.new_page(viewport={"width": width, "height": 760}), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    for column in page.locator("th").filter(has_text="winner").all() + page.locator("th:text-is('share')").all():
        assert column.bounding_box()["x"] + column.bounding_box()["width"] <= width
    assert page.evaluate("[...document.querySelectorAll('.wide, pre')].every(e => e.scrollWidth <= e.clientWidth)")
    assert page.locator("th:text-is('winner'), th:text-is('share')").count()
    if kind != "study":
        first = [page.locator(part).first.bounding_box() for part in (".verdict", ".money", ".lead img")]
        assert [box["y"] for box in first] == sorted(box["y"] for box in first)
        assert first[-1]["y"] + first[-1]["height"] <= 760
        assert page.locator("h2").first.inner_text().startswith("A typical")
    page.close()


@pytest.mark.filterwarnings("ignore::socfw.SocfwWarning")
@pytest.mark.parametrize("frequency", ["5min", "h", "D", "W", "MS"])
def test_date_labels_do_not_touch_and_the_lines_end_at_the_totals(frequency):
    prices = pd.Series(
        np.random.default_rng(0).exponential(size=300), pd.date_range("2001-02-03", periods=300, freq=frequency)
    )
    result = socfw.backtest(Storage(), {"MPC": socfw.MPC()}, prices, stages=10, step=10, refit="never")
    for draw, drawn in ((over_time.plot_episodes, result.episodes), (over_time.plot_cumulative, result)):
        figure = Figure(figsize=(5.6, 3.5), layout="constrained")
        ax = draw(drawn, ax=figure.subplots())
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    ends = {line.get_label(): line.get_ydata()[-1] for line in ax.lines}
    assert ends == pytest.approx(result.episodes.sum().to_dict() | {"myopic": prices.iloc[20::10].sum()})
