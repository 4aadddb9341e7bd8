"""The table and the figures for a paper, and the plot of one episode."""

import io
import re
import shutil
import subprocess

import numpy as np
import pytest

import evaluation
from evaluation.report.comparisons import sweep_drawer
from evaluation.report.episode_plot import plot_episode
from evaluation.report.failures import describe_outcome
from evaluation.report.latex import latex, to_latex
from evaluation.report.print_figures import comparison_figure
from evaluation.report.views import write_views
from evaluation.results.trajectory_files import EpisodeRecord

HOSTILE = '\\input{x} 5% $a_b^c$ & #~ <"λ|Ω> -- !` é漢\n\\\\[1]'


@pytest.fixture
def swept(stored_results):
    """The stored CC-CV entries, as a sweep in which the higher value comes first."""
    results = evaluation.load_results(stored_results)
    records = results.manifest.controllers
    for name, value in (("cccv-1.2c", "12"), ("cccv-2c", "2.125")):
        records[name] = records[name].model_copy(
            update={"family": HOSTILE, "swept_option": "x", "swept_value": value}
        )
    return results


def test_an_error_without_a_stage_is_described_in_a_sentence():
    row = EpisodeRecord.failed("it ran past the time limit of 5 s").row
    assert describe_outcome(row) == "Ended in an error: it ran past the time limit of 5 s"


def test_latex_keeps_text_as_text():
    assert to_latex("a_b & 5% \\x{}") == r"a\_b \& 5\% \textbackslash{}x\{\}"
    assert to_latex("é λ 漢 --") == r"\'{e} \ensuremath{\lambda} [U+6F22] -{}-"


def test_the_latex_table_has_the_leaderboards_figures(swept):
    board = swept.board()
    text = latex(board, [HOSTILE])
    assert text.isascii() and all(line[0] == "%" for line in text.split("\\begin")[0].splitlines())
    rows = re.findall(r"(?m)^(ref|\d=?) & (\S+) & ([\d.]+) & .* & (\d+) & \S+ & \S+ \\\\$", text)
    assert [(name, score, int(safe)) for _, name, score, safe in rows] == [
        (row.controller, f"{row.score:.3f}", 100 * row.success_share) for row in board.table.itertuples()
    ]
    assert text.index("cccv-1.2c &") < text.index("Below the gate") < text.index("cccv-2c &")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_table_compiles_whatever_the_names(swept, tmp_path):
    board = swept.board()
    board.table["controller"] = [HOSTILE, "".join(map(chr, range(32, 0x400))), "[x]*", "^^M"]
    (tmp_path / "table.tex").write_text(latex(board, [HOSTILE]))
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}\end{document}"
    )
    result = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True
    )
    assert result.returncode == 0, result.stdout[-2000:]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_family_is_a_line_through_its_values(swept):
    board = swept.board()
    [axes] = comparison_figure(sweep_drawer(board, swept.manifest), 3.5).axes
    rows = board.table.set_index("controller").loc[["cccv-2c", "cccv-1.2c"]]
    np.testing.assert_array_equal(
        axes.lines[0].get_xydata(), rows[["mean_time_s", "success_share"]] * [1, 100]
    )
    assert {text.get_text(): text.xy[1] for text in axes.texts} == {"2.125": 0, "12": 100}


@pytest.mark.slow
def test_the_pdfs_have_a_columns_width_and_truetype_fonts(swept, tmp_path):
    write_views(tmp_path, swept, pdf_width_mm=88.9)
    pdfs = {file.stem.partition("_")[0]: file.read_bytes() for file in tmp_path.glob("plots/*.pdf")}
    assert pdfs.keys() == {"brief", "sweep", "trade-off"}
    assert all(re.search(rb"/MediaBox \[ 0 0 252(\.0*\d?)? ", pdf) for pdf in pdfs.values())
    own = io.BytesIO()
    limits = swept.manifest.scenarios["brief"].limits
    evaluation.plot_charges({"a": swept.trajectory("brief", "oracle", 0)}, limits).savefig(own, format="pdf")
    assert all(b"/FontFile2" in pdf and b"/Type3" not in pdf for pdf in (*pdfs.values(), own.getvalue()))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ">2.125<" in page and '<"λ' not in page


def test_the_anodes_label_is_whole_and_clear_of_long_tick_labels(swept):
    limits = swept.manifest.scenarios["brief"].limits.replace(min_anode_potential_v=0)
    charge = swept.trajectory("brief", "oracle", 0)
    charge["anode_potential_v"] = np.linspace(0.3, -0.07, len(charge))
    figure = evaluation.plot_charges({"a": charge}, limits)
    figure.draw_without_rendering()
    axis = figure.axes[-1].yaxis
    label = axis.label.get_window_extent()
    assert "−0.025" in [tick.get_text() for tick in axis.get_ticklabels()]
    assert 0 < label.x0 < label.x1 < min(tick.get_window_extent().x0 for tick in axis.get_ticklabels())


def test_estimates_and_readings_are_drawn_over_their_signals(swept):
    true = swept.trajectory("brief", "cccv-2c", 0)
    columns = {
        "measured_voltage_v": "Voltage (V)",
        "diagnostic_c_rate_upper": "Current (C)",
        "diagnostic_soc_lower": "SOC",
        "diagnostic_anode_potential_v": "Anode potential (V)",
        "diagnostic_anode_potential_lower_v": "Anode potential (V)",
    }
    trajectory = true.assign(**dict.fromkeys(columns, 0.5), diagnostic_core_temperature_c=np.inf)
    figure = plot_episode(trajectory, swept.manifest.scenarios["brief"].limits, "title", ["The cell."])
    drawn = {line.get_gid(): axes.get_ylabel() for axes in figure.axes for line in axes.lines}
    assert drawn.items() >= columns.items()
    # This cell has no core, so that estimate has nothing to be drawn over.
    assert figure.axes[-1].get_ylabel() == "core_temperature_c" and len(figure.axes) == 6
