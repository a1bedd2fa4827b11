"""Colours and axis labels."""

# Okabe and Ito's palette, which stays distinct under the common colour blindnesses.
BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00"


def axis_label(name: str, unit: str) -> str:
    """An axis label. Units are set by Astropy, and never read as markup."""
    if unit in ("", "G = 1", "arcmin", "arcsec", "deg"):  # the angles' symbols are too small to read
        return f"{name} [{unit}]" if unit else name
    from astropy import units as u

    try:
        return f"{name} [{u.Unit(unit).to_string('latex_inline')}]"
    except ValueError:
        return f"{name} [{unit.replace('$', '')}]"
