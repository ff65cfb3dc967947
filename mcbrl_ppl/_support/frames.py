"""Results as data frames of pandas, which the package does not otherwise need."""

from typing import Any

from mcbrl_ppl._support.errors import MCBRLError


def data_frame(table: list[dict[str, Any]] | dict[str, list[Any]]) -> Any:
    """From a list of rows, or a dict of columns."""
    try:
        import pandas as pd  # type: ignore[import-untyped]
    except ImportError:
        raise MCBRLError("to_frame needs pandas. Install it with: pip install pandas") from None
    return pd.DataFrame(table)
