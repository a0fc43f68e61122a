"""Figures and tables that go into a paper as they are."""

import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from otfs_torch.report import figures
from otfs_torch.report.latex import escaped, latex
from otfs_torch.report.tables import Table
from tests.helpers import SMALL

SPEEDS = "channel.max_doppler=null channel.speed_kmh=30,120,300,600 --multirun"


@pytest.fixture
def speeds(command):
    command("evaluate", SMALL, "estimators=[wiener,newton,perfect] frames=4 out=runs", SPEEDS)


@pytest.mark.usefixtures("speeds")
def test_a_figure_has_the_chosen_rows_the_fields_words_and_a_columns_width(command, monkeypatch):
    drawn, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda x, stem: drawn.append(x) or save(x, stem))
    printed = command("report", "runs --out o --figure nmse_db --rows newton=Ours wiener")
    assert "nmse_db_by_speed_kmh.pdf" in printed.out
    (axes,), (legend,) = drawn[0].axes, drawn[0].legends
    assert (axes.get_xlabel(), axes.get_xscale()) == ("Speed (km/h)", "linear")
    assert [text.get_text() for text in legend.get_texts()] == ["Ours", "wiener"]
    assert drawn[0].get_figwidth() == 3.5
    rows = pd.read_csv("runs/2/results.csv").set_index("estimator")
    assert axes.get_lines()[0].get_ydata()[2] == rows.nmse_db["newton"]
    for words in ("--rows newtn", "--against speed", "--at data_snr_db=3", "--width 0"):
        command("report", "runs --out o --figure nmse_db", words, status=2)

    command("report", "runs --out page")
    text = Path("page/tables.tex").read_text("utf-8")
    for kind in ("caption", "label"):
        found = re.findall(rf"\\{kind}{{(.*)}}", text)
        assert len(set(found)) == len(found) > 8
    assert "speed 120 km/h" in text
    assert "is the rank" in text


def test_a_point_without_errors_lies_below_the_curve(tmp_path):
    rows = pd.DataFrame({"data_snr_db": [5, 10, 15], "ber": [1e-3, 1e-5, 0], "estimator": "x"})
    rows = rows.assign(ber_low=rows.ber / 2, ber_high=[2e-3, 2e-5, 1e-2], ber_reliable=rows.ber > 0)
    figure = figures.curves(rows, "data_snr_db", "ber", "")
    curve, arrow = (x.get_transform().transform(x.get_xydata()) for x in figure.axes[0].get_lines())
    assert arrow[0, 1] < curve[1, 1]
    figures.save(figure, tmp_path / "ber")
    assert b"/FontFile2" in (tmp_path / "ber.pdf").read_bytes()


def test_numbers_and_greek_are_set_as_mathematics():
    assert escaped("-16.6 TDL-A") == "$-$16.6 TDL-A"
    assert escaped("1.5e-3*") == r"$1.5{\times}10^{-3}$*"
    assert escaped("λ_2 µ") == r"$\lambda$\_2 $\mu$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdfLaTeX")
def test_tables_compile_whatever_a_label_holds(tmp_path):
    greek = "".join(map(chr, range(0x370, 0x400)))
    labels = [greek, "[1] a_b & 100% {x} ~^\\ #$", "é ñ ç ð ½ ℓ₁ 中 🙂 ≤ 2e-3 -1", '"<|>"']
    table = Table("α-SBL", ["Method", "-5"], [[(x, ""), ("-1.0 [1]", "")] for x in labels], "[n] †")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(start + latex([table] * 80) + r"\end{document}", "ascii")
    subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True)
