"""Print measurements in the form that the docs use."""

_UNITS = (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9))


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def duration(seconds: float) -> str:
    unit, size = next((u, s) for u, s in _UNITS if seconds >= s or u == "ns")
    return f"{seconds / size:#.3g}".rstrip(".") + f" {unit}"
