"""The five papers' claims, each judged from the results of its figure."""

from collections.abc import Mapping

import pandas as pd

from benchmarks.claims import data_aided, mimo, mmle, squint, zak
from benchmarks.pages import markdown_table, render

_HEADINGS = ("Claim", "Measured", "Needed", "Reproduced", "`FIGURE=`")


def papers_page(results: Mapping[str, pd.DataFrame]) -> str:
    """`docs/papers.md`, from every figure's results by name."""
    tables = {
        paper.__name__.rpartition(".")[2]: markdown_table(
            _HEADINGS, (claim.cells() for claim in paper.claims(results))
        )
        for paper in (zak, mmle, data_aided, squint, mimo)
    }
    return render("papers.md", **tables)
