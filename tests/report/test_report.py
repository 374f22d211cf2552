from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from models import PRICES, SellAll, Storage

import socfw
from problems import MultiReservoir

NAMES = ['<script>alert("x")</script>', "=1+1 $\\bad{$"]
METHODS = dict(zip(NAMES, [socfw.SDP(), socfw.MPC()])) | {"fixed": SellAll()}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", ["study", "backtest"])
def test_the_page_is_whole_and_names_stay_text(tmp_path, kind):
    if kind == "study":
        result = socfw.compare(Storage(), METHODS, PRICES, sample_sizes=[2, 6], replications=5, seed=77)
    else:
        result = socfw.backtest(Storage(), METHODS, np.random.default_rng(0).exponential(size=60))
    result.report(tmp_path / "out.html")
    page = Page(tmp_path / "out.html")
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) >= 7 and all(source.startswith("data:image/png") for source in sources)
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    assert all(
        words in page.text
        for words in [*NAMES, result.verdict, "secretly robust", "seed77" if kind == "study" else "window20"]
    )
    assert "<script" not in result._repr_html_() and result.verdict in repr(result)
    result.to_csv(tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert table.method[1] == "'" + NAMES[1] and table["mean"].tolist() == pytest.approx(result.table["mean"].tolist())


def test_a_solution_past_the_grid_has_a_page(tmp_path):
    problem = MultiReservoir(stages=3)
    socfw.write_report(socfw.solve(problem, problem.inflows(), solver=socfw.SDDP()), tmp_path / "out.html")
    assert {"SDP: stored[1]", "The value function"} <= {
        attributes.get("alt") for _, attributes in Page(tmp_path / "out.html").tags
    }


def test_plots_draw_the_numbers_on_the_axes_given():
    solution = socfw.solve(Storage(), PRICES)
    value, policy, fan = Figure().subplots(3)
    assert socfw.plot_value(solution, ax=value) is value
    stock, values = value.lines[0].get_data()
    assert values == pytest.approx(solution.value(stock=stock))
    assert socfw.plot_policy(solution, control="keep", ax=policy).lines[0].get_ydata() == pytest.approx(
        solution.policy(stock=stock, price=0.4).controls["keep"]
    )
    paths = socfw.simulate(Storage(), solution.policy, PRICES)
    assert socfw.plot_fan(paths, "stock", ax=fan).lines[0].get_ydata() == pytest.approx(
        paths.groupby("stage").stock.median().to_numpy()
    )
