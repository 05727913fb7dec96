"""Limits on input, set well above real use so that a mistake is refused before it fills memory."""

from numbers import Integral

from bayesepi.counts.periods import is_month
from bayesepi.errors import InputError

# The size of a file on disk, of what it unpacks to, and of an unpacked workbook.
FILE_BYTES = 500_000_000
UNPACKED_BYTES = 1_000_000_000
WORKBOOK_BYTES = 200_000_000
# The size of a table.
REGIONS = 20_000
SIGNALS = 200
COLUMNS = 50_000
# About 50 years, from the first date to the last.
SPAN_DAYS = 18_300
CELLS = 50_000_000
# The largest single count.
COUNT = 10**12
# A load of virus in wastewater can be far above any count.
MEASUREMENT = 10**24
HORIZON_DAYS = 730
# The numbers that one fit or forecast holds, over all its draws.
FORECAST_VALUES = 250_000_000


def refuse_above(value: float, limit: int, what: str, remedy: str) -> None:
    """Raise an error that names the limit, if `value` is past it."""
    if value > limit:
        raise InputError(f"{what} is {value:,.0f}, past the limit of {limit:,}. {remedy}")


def check_horizon(horizon: int, period: int = 1) -> None:
    """Refuse a horizon that is not a positive number of periods within the limit."""
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or horizon < 1:
        raise InputError(
            f"The horizon is {horizon}, but must be a whole number of periods, 1 or more. "
            "Give, for example, --horizon 14."
        )
    refuse_above(horizon * period, HORIZON_DAYS, "The horizon in days", "Give a shorter --horizon.")


def default_horizon(period: int) -> int:
    """The default horizon in periods: four weeks, but at least one period, or three months."""
    return 3 if is_month(period) else max(28 // period, 1)
