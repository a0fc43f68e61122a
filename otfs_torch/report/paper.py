"""One figure for a paper: chosen rows against a chosen setting, at a journal's column width."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

from otfs_torch.report import figures
from otfs_torch.report.links import swept_setting, telling
from otfs_torch.report.style import RC
from otfs_torch.report.views import View
from otfs_torch.report.words import axis_label, file_stem
from otfs_torch.results.csv_file import write_csv
from otfs_torch.results.merge import Outcome
from otfs_torch.runtime import checks

COLUMN_INCHES = 3.5  # IEEE's
_POINTS = 8
_PILOT_LEVELS = ("pilot_snr_db", "pilot_to_data_db", "pilot_peak_snr_db")
_SNRS = (*_PILOT_LEVELS, "data_snr_db", "sent_snr_db")


@dataclass(frozen=True)
class PaperPlot:
    """The column `y` against the column or setting `x`.

    Attributes:
        rows: each estimator's name in the legend, by its label; by default all as they are.
        at: values of the other columns. An SNR that it leaves open is at its highest.
        width: in inches.
    """

    y: str
    x: str | None = None
    rows: Mapping[str, str] = field(default_factory=dict)
    at: Mapping[str, str] = field(default_factory=dict)
    width: float = COLUMN_INCHES

    def _against(self, outcomes: Sequence[Outcome], results: pd.DataFrame) -> str:
        pilot = View(outcomes[0]).pilot
        usual = pilot if results[pilot].nunique() > 1 else "data_snr_db"
        numeric = (x for x in outcomes[0].differs if pd.api.types.is_numeric_dtype(results[x]))
        x = self.x or (len(outcomes) > 1 and swept_setting(outcomes)) or usual
        return checks.choice("--against", x, [*_SNRS, *numeric])

    def _chosen(self, results: pd.DataFrame) -> pd.DataFrame:
        for label in self.rows:
            checks.choice("--rows", label, results["estimator"].unique())
        if self.rows:
            results = pd.concat(results[results["estimator"] == label] for label in self.rows)
        for name, value in self.at.items():
            column = results[checks.choice("--at", name, results.columns)]
            if pd.api.types.is_numeric_dtype(column):
                column, value = column.map("{:g}".format), f"{float(value):g}"
            results = results[column == checks.choice(name, value, column.dropna().unique())]
        return results

    def write(self, outcomes: Sequence[Outcome], out: Path) -> tuple[Path, str]:
        """Its PDF, with a PNG and its points as CSV beside it, and the levels that it is at."""
        checks.number("--width", self.width, 1.5, 12)
        results = pd.concat([View(outcome).main for outcome in outcomes], ignore_index=True)
        scored = results.select_dtypes("number").dropna(axis=1, how="all").columns
        y = checks.choice("--figure", self.y, [x for x in scored if f"{x}_low" in results])
        x, pilot = self._against(outcomes, results), View(outcomes[0]).pilot
        results = self._chosen(results).dropna(subset=y)
        if results.empty:
            raise ValueError(f"None of those rows has {y}.")
        moving = {"sent_snr_db": "data_snr_db", **dict.fromkeys(_PILOT_LEVELS, pilot)}.get(x, x)
        held = [name for name in (pilot, "data_snr_db") if name != moving]
        for name in held:
            results = results[results[name] == results[name].max()]
        by = [name for name in telling(outcomes) if name != x] + ["detector"] * (y != "nmse_db")
        shown = results.assign(
            look=results["estimator"],
            estimator=results["estimator"].map(lambda label: self.rows.get(label, label)),
            detector=results["detector"].fillna("no detector"),
        )
        stem = out / f"{file_stem(y)}_by_{file_stem(x)}"
        figures.save(self._sized(figures.curves(shown, x, y, "", by, "look")), stem)
        write_csv(results, stem.with_suffix(".csv"))
        levels = (f"{axis_label(name)}: {results[name].max():g}" for name in held)
        return stem.with_suffix(".pdf"), "; ".join(levels)

    @mpl.rc_context(RC | {"legend.fontsize": _POINTS - 1})
    def _sized(self, figure: Figure) -> Figure:
        (axes,), (legend,) = figure.axes, figure.legends
        labels = [text.get_text() for text in legend.get_texts()]
        handles = [x for x in legend.legend_handles if x]
        legend.remove()
        letters = 19 * self.width  # what one line of the legend holds, with each line's handle
        columns = max(1, int(letters / (max(map(len, labels)) + 9)))
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, columnspacing=1)
        figure.set_size_inches(
            self.width, min(0.7 * self.width, 3) + 0.15 * -(-len(labels) // columns)
        )
        axes.tick_params(labelsize=_POINTS)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(_POINTS)
        return figure
