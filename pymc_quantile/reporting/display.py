"""How a result shows itself, in a terminal and in a notebook."""

import html
from collections.abc import Callable

import pandas as pd

from pymc_quantile.common.checks import quietly

_SHOWN_LEVELS = (0.1, 0.5, 0.9)


def as_text(title: str, description: dict[str, str]) -> str:
    """Return a title, and under it a line for each thing that was assumed or found."""
    return "\n".join([title, *(f"  {key}: {value}" for key, value in description.items())])


def as_html(
    title: str, description: dict[str, str], summary: Callable[..., pd.DataFrame] | None
) -> str:
    """Return a result's description as an HTML table, above its summary at three levels."""
    style = 'style="text-align: left; white-space: pre-line"'
    row = f"<tr><th {style}>{{}}</th><td {style}>{{}}</td></tr>"
    rows = "".join(
        row.format(html.escape(key), html.escape(value.strip()))
        for key, value in description.items()
    )
    table = ""
    if summary is not None:
        with quietly():  # Warnings would be about levels that the user did not ask for.
            shown = summary(_SHOWN_LEVELS)[["mean", "sd", "lower", "upper"]]
        shown = shown.rename(columns={"lower": "5%", "upper": "95%"})
        table = shown.to_html(float_format="{:.4g}".format, max_rows=30, border=0)
    return f"<div><b>{title}</b><table>{rows}</table>{table}</div>"
