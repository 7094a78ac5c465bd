"""How much work goes into one draw."""


def default_sweeps(rows: int, m: int, soft: bool, general: bool, tune: bool) -> int:
    """Sweeps a draw, from the problem alone.

    Mixing slows as rows are added, so up to 1,000 rows the count grows. Beyond that it falls,
    to keep a run's time in bounds. Few trees mix worse and cost less. Tuning need only arrive,
    and the general route pays about twice as much for a sweep. Soft trees pay about four
    times as much.
    """
    sweeps = max(rows, 64) ** 0.5 if rows <= 1000 else 1000**0.5 * (1000 / rows) ** 0.4
    sweeps *= min((200 / m) ** 0.5, 2) / (2 if general else 1) / (2 if tune else 1)
    return max(1, round(sweeps / (4 if soft else 1)))
