"""Units as people spell them in headers and flags."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import astropy.units as u
from astropy import constants

from qpfit.thread_safety import ignoring_warnings, one_at_a_time

UnitLike: TypeAlias = str | float | u.UnitBase | u.Quantity

_PLAINLY_NAMED = (u.au, u.km, u.m, u.cm, u.mas, u.uas, u.sr, u.g, u.kg, u.Myr, u.Gyr)
_SPELLINGS = (
    *((unit, unit.name.lower()) for unit in _PLAINLY_NAMED),
    (u.pc, "pc parsec parsecs"),
    (u.kpc, "kpc pkpc kiloparsec"),
    (u.Mpc, "mpc pmpc"),
    (u.lyr, "ly lyr"),
    (u.arcsec, "arcsec arcsecs arcsecond arcseconds asec"),
    (u.arcmin, "arcmin arcmins arcminute arcminutes amin"),
    (u.deg, "deg degree degrees"),
    (u.rad, "rad radian radians"),
    (u.Msun, "msun msol msolar solmass mo"),
    (u.Lsun, "lsun lsol lsolar sollum lo"),
    (u.GeV, "gev"),
    (u.s, "s sec"),
    (u.yr, "yr year"),
    (u.km / u.s, "kms kmps"),
    (u.mas / u.yr, "masyr"),
    (u.mag, "mag mags abmag vmag magnitudes"),
    (u.percent, "percent"),
    (u.pix, "pix px pixel pixels"),
    (u.adu, "adu dn"),
    (u.one, "stars star n count counts ct number particles objects galaxies"),
)
WORDS = {word: unit for unit, words in _SPELLINGS for word in words.split()}

_PLAIN = re.compile(
    r"|-+|1|none|dimensionless|unitless|scaled|norm(ali[sz]ed)?|(arb(itrary)?|code|nbody|model|internal)(units?)?"
    r"|(r|m|v|rho|sigma)(vir|\d{3}[cmb]?|s|0|e|eff|h|half|c|crit|m|mean|max|tot)"
)
_FUNCTIONS = ("sqrt", "mag", "dex")
_FACTOR = re.compile(r"([a-z]+)(?:\^?([+-]?\d))?")
_SCALE = re.compile(r"(?:(\d+\.?\d*)\s*[x×*]\s*)?10(?:\^|(?=[+-]))([+-]?\d{1,2})|(\d+\.?\d*(?:e[+-]?\d{1,2})?)")


@dataclass(frozen=True)
class StatedUnit:
    """What a statement of units means. Plain numbers and a text that is not `understood` have no `unit`."""

    text: str
    unit: u.UnitBase | None = None
    logarithmic: bool = False
    understood: bool = True


def parse_unit(stated: UnitLike) -> StatedUnit:
    """Read a unit's name or an Astropy unit or quantity."""
    if isinstance(stated, u.DexUnit):
        return StatedUnit(str(stated), parse_unit(stated.physical_unit).unit, logarithmic=True)
    if isinstance(stated, u.Quantity) and stated.isscalar and stated.value > 0:
        stated = u.Unit(stated)
    if isinstance(stated, u.UnitBase) and not isinstance(stated, u.UnrecognizedUnit):
        return _from_astropy(str(stated), stated)
    return _parse_text(str(stated).strip())


def without_column_number(name: str) -> str:
    """Remove any small whole number in brackets, which counts the columns or marks a footnote and is no unit."""
    return re.sub(r"\s*\^?[(\[]\s*\d{1,3}\s*[)\]]", "", name)


def mentions_unit(words: list[str]) -> bool:
    """Return whether the end of a column's name is meant as a unit, readable or not."""
    stems = [word.rstrip("0123456789") for word in words]
    signs = ("kpc", "mpc", "msun", "msol", "arcsec", "arcmin", "gev", "gcm")
    return any(stem in ("pc", "cm", "km") or any(sign in stem for sign in signs) for stem in stems)


def _from_astropy(text: str, unit: u.UnitBase) -> StatedUnit:
    """Return what an Astropy unit states, with counts as plain numbers and GeV/cm³ as a mass density."""
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    # Astropy reads the Hubble parameter h as an hour.
    if any(base.name in ("h", "littleh") for base in powers):
        return StatedUnit(text, understood=False)
    if unit.is_equivalent(u.GeV / u.cm**3):  # as the local dark density is quoted
        unit = u.Unit((unit / constants.c**2).to(u.Msun / u.kpc**3))
    if unit == u.dex:
        return StatedUnit(text, logarithmic=True)
    if u.ct in powers:
        unit = unit / u.ct ** powers[u.ct]
    return StatedUnit(text, None if unit == u.one else unit)


@lru_cache(maxsize=1024)
def _parse_text(text: str) -> StatedUnit:
    """Read a unit's text by qpfit's own spellings first, and by Astropy's if those fail."""
    if len(text) > 100:
        return StatedUnit(text[:100], understood=False)
    spelled = _normalise(text)
    if bracketed := re.fullmatch(r"\[(.*)\]", spelled):
        spelled = bracketed[1].strip()
    if logarithm := re.fullmatch(r"(?:dex|log10|log|lg)(?![a-z])[ _]*(.*)", spelled):
        inner = _parse_text(re.sub(r"^\((.*)\)$", r"\1", logarithm[1]))
        return StatedUnit(text, inner.unit, True, inner.understood)
    if _PLAIN.fullmatch(re.sub(r"[\s_.,]", "", re.sub(r"^(r|rho|m|sigma)\s*/", "", spelled))):
        return StatedUnit(text)
    if (square := re.fullmatch(r"\((.*)\)\^?2", spelled)) and (root := _product(square[1])) is not None:
        return _from_astropy(text, root**2)
    if (unit := _product(spelled)) is not None:
        return _from_astropy(text, unit)
    # Astropy takes most single letters for some unit.
    if (re.search(r"[/^\d ]", text) or len(text) > 2) and not _has_foreign_word(text):
        with suppress(ValueError, TypeError, ArithmeticError), one_at_a_time(), ignoring_warnings():
            unit = u.Unit(text)
            if isinstance(unit, u.UnitBase) and 0 < unit.scale < float("inf"):
                return _from_astropy(text, unit)
    return StatedUnit(text, understood=False)


def _has_foreign_word(text: str) -> bool:
    """Return whether the text has a word that is no unit of Astropy's.

    Astropy would refuse it too, but only after a slow search for similar names.
    """
    known = u.get_current_unit_registry().registry
    words = re.findall(r"[^\W\d]+", text)
    return any(word.isascii() and len(word) > 2 and word not in known and word not in _FUNCTIONS for word in words)


def _normalise(text: str) -> str:
    """Respell a unit in lower case, with its LaTeX, superscripts and symbols as plain text."""
    text = re.sub(r"[⁻⁺]?[⁰¹²³⁴-⁹]+", lambda match: "^" + match[0], text)
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("**", "^").replace("′", "'")
    text = re.sub(r"\\[,;! ]|~(?=\S)", " ", text)  # LaTeX's spaces
    text = re.sub(r"gev\s*(/\s*c\^?2|c\^?-2)(?![a-z])", "gev", text)
    text = re.sub(r"\\(?:rm|mathrm|text)|[$\\{}]", "", text)
    text = re.sub(r"\b([ml])[ _]?(?:☉|⊙|odot|sun|solar|sol)|(?<=[\d_])([ml])_?(?:☉|⊙|sun)", r"\1\2sun", text)
    text = re.sub(r"^l(?=\s*/\s*k?pc)", "lsun", re.sub(r"^mag\(ab\s*(/.*)\)$", r"mag\1", text))
    for sign, word in (("''", "arcsec"), ('"', "arcsec"), ("'", "arcmin"), ("°", "deg"), ("%", "percent")):
        text = text.replace(sign, word)
    text = re.sub(r"(?<![a-z])sq(?:uare)?[ ._]*([a-z]+)", r"\g<1>2", text.replace("ρ", "rho").replace("#", "n"))
    return re.sub(r"\^\(([+-]?\d+)\)", r"^\1", re.sub(r"(?<![a-z])per(?![a-z])", "/", text)).strip()


def _product(text: str) -> u.UnitBase | None:
    """Return the unit of a text such as "1e10 msun/kpc3", a scale times powers of known words; or None."""
    scale = 1.0
    if number := _SCALE.match(text):
        scale = float(number[3]) if number[3] else float(number[1] or 1) * 10.0 ** int(number[2])
        text = re.sub(r"^\s*[x×]", "", text[number.end() :])
    if not scale or re.search(r"\([^)]*/", text):
        return None
    # Names cannot hold a slash: Msun_kpc3 and km_s are ratios.
    implied_ratio = "/" not in text and "-" not in text
    unit, sign, seen = u.one, 1, False
    for word in re.findall(r"/|[^\s/_.*·()]+", text):
        if word == "/":
            sign = -1
            continue
        factor = _FACTOR.fullmatch(word)
        if not factor or factor[1] not in WORDS:
            return None
        base, power = WORDS[factor[1]], int(factor[2] or 1)
        if factor[1] in ("kms", "masyr") and power == -1:
            power = 1
        unit *= base ** (power * (-1 if implied_ratio and seen else sign))
        seen = True
    return u.Unit(scale * unit) if seen or number else None
