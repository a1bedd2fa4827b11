"""Numbers as they are written in messages."""


def percent(share: float) -> str:
    if share > 2:
        return f"a factor of {1 + share:.2g}"
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g}%"
