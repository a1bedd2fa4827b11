"""What a column's name says: its quantity, unit, logarithm, and whether it is an error."""

import math
import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache

from qpfit.io.unit_parser import mentions_unit, parse_unit, without_column_number

LN10 = math.log(10)


def _spellings(stems: str, endings: str) -> str:
    """Return every stem joined to every ending, with spaces between the words."""
    return " ".join(stem + ending for stem in stems.split() for ending in endings.split())


_SIGMA = "sigma sig sigmav disp dispersion vdisp veldisp velocitydispersion"
# "sigma" and "n" are not roles: which role they have depends on the unit and on the other columns.
_ALIASES = {
    "radius": "radius radii r rad rr rp rproj rprojected projectedradius rbin rbins binradius bincenter bincentre "
    "rmid rcen rcent radialdistance r2d r3d rcirc einsteinradius thetae thetaein rein reinstein",
    "r_inner": _spellings("r radius bin", "inner in lo low lower min left start")
    + " innerradius inneredge bininneredge loweredge binloweredge",
    "r_outer": _spellings("r radius bin", "outer out hi high upper up max right end")
    + " outerradius outeredge binouteredge upperedge binupperedge",
    "density": "density densities dens den rho rhor nu numberdensity numdens ndens massdensity volumedensity",
    "mass": "mass m menc mencl massenc enclosedmass massenclosed menclosed cumulativemass cummass mcum masscum mr",
    "beta": "beta anisotropy anisotropybeta betaanisotropy velocityanisotropy",
    "sigma_r": _spellings(_SIGMA, "r rad radial") + " radialdispersion radialvelocitydispersion3d",
    "sigma_t": _spellings(_SIGMA, "t tan tang tangential") + " tangentialdispersion tangentialvelocitydispersion",
    "sigma_theta": _spellings(_SIGMA, "theta th"),
    "sigma_phi": _spellings(_SIGMA, "phi ph"),
    "surface_density": "surfacedensity surfdens surfden surfdensity sdens projecteddensity densityprojected "
    "columndensity surfacenumberdensity surfacemassdensity density2d intensity intens",
    "surface_brightness": "surfacebrightness surfbright sb mu " + _spellings("mu sb", "u b v r i g z j h k"),
    "sigma_los": _spellings(_SIGMA, "los p proj rv lineofsight") + " losdispersion losvelocitydispersion sigmavlos",
    "sigma_pmr": _spellings(_SIGMA, "pmr pmrad pmradial") + " pmr",
    "sigma_pmt": _spellings(_SIGMA, "pmt pmtan pmtangential") + " pmt",
    "sigma_pm": _spellings(_SIGMA, "pm pmtot") + " pmtot",
    "v_rms": "vrms rmsvelocity sigmarms sigmalosrms rmsdispersion",
    "h4": "h4 gh4",
    "v_circ": "vc vcirc vcircular circularspeed circularvelocity",
    "projected_mass": _spellings("m mass", "proj projected 2d ein einstein lens lensing cyl")
    + " projectedmass einsteinmass lensmass lensingmass",
    "v_rotation": "vrotation",  # `context_names` knows the others
    "pm_ratio": "pmratio",
    "count": "count counts npart nparts nparticles nstar nstars numpart numparticles particlecount starcount "
    "starcounts ncount ncounts nobj",
    "weight": "weight weights wt wgt",
    "sigma": _SIGMA,
    "n": "n",
}
_ROLE_OF = {alias: role for role, aliases in _ALIASES.items() for alias in aliases.split()}

_GREEK = {"ρ": "rho", "ϱ": "rho", "σ": "sigma", "Σ": "Sigma", "β": "beta", "μ": "mu", "ν": "nu", "θ": "theta"}
_GREEK |= {"φ": "phi", "Δ": " delta ", "δ": " delta ", "±": " err ", "Ρ": "rho", "Β": "beta"}
_ERROR_WORDS = {"err", "errs", "error", "errors", "unc", "uncert", "uncertainty", "std", "stderr", "stddev", "delta"}
_LOW = {"low", "lo", "lower", "down", "dn", "minus", "neg"}
_HIGH = {"high", "hi", "upper", "up", "plus", "pos"}
_SIDED_ENDINGS = {"em": "minus", "ep": "plus"}
_RELATIVE = {"rel", "relative", "frac", "fractional"}
_NO_SPEEDS = ("rho", "density", "beta", "h4")  # so that a sigma of one is its error
_LOGS = {"log": LN10, "log10": LN10, "lg": LN10, "ln": 1.0, "loge": 1.0}
_NEUTRAL = {"scaled", "norm", "normalized", "normalised", "obs", "observed", "profile", "value", "3d", "in", "over"}
_NEUTRAL |= {"binned"}
_NEUTRAL_FOR_RADIUS = {"mid", "mean", "median", "med", "avg", "center", "centre", "centers", "centres", "bin", "bins"}
# A name with one of these words is some other quantity than the one it mentions.
_OTHER_QUANTITY = re.compile(
    r"slope|ratio|grad\w*|resid\w*|res|enc\w*|cum\w*|shell|bin|particle|part|crit\w*|bg|bkg|background|contrast|var"
    r"|variance|sq|squared|flag|id|idx|index|min|max|phase|vir|virial|half|central|function|light|dr|r\d?|p?\d+[cm]?"
    r"|1d|log2|s"
)
COVARIANCE_WORD = re.compile(r"(?i)(?<![a-z])cov(?:ar(?:iance)?)?(?:[ _]?mat(?:rix)?)?(?![a-z])")
SEMI_MAJOR = "semimajor"
_SEMI_MAJOR = re.compile(r"(?<![a-z])(sma|semi[ _-]?major([ _-]?axis)?|r_?maj(or)?)(?![a-z\d])", re.IGNORECASE)
_GLUED = re.compile(
    r"(err|d(?=rho|sig|beta|mu|dens|log|ln|vrms|vc|h4|r$)|e(?=rho|sig|beta|mu|log|vrms|vc|h4))?(log10|log|lg|ln)?(.*?)"
)
_GLUED_END = re.compile(r"(.*?)(error|err|unc)(low|lo|down|high|hi|up|m|p)?")


@dataclass(frozen=True)
class ColumnMeaning:
    """What a column holds: its quantity, its unit, and whether it is a logarithm, a square or an error.

    `role` is None for a name that is not known, and for a bare "error".
    """

    role: str | None = None
    qualifier: str = ""  # "dm" in dm_density
    error: str = ""  # "", "error", "error_low" or "error_high"
    relative: bool = False
    log: float = 0.0  # the natural logarithm of the base, or 0 for linear values
    unit: str | None = None
    squared: bool = False  # the square of a dispersion, or an error of that square
    variance: bool = False  # the square of an error
    bound: float = 0.0  # for a limit in place of an error, the standard deviations by which it is off the value

    @property
    def known(self) -> bool:
        """Return whether the name was recognised, as a quantity or as a bare "error"."""
        return self.role is not None or (bool(self.error) and not self.qualifier)


@lru_cache(maxsize=4096)
def interpret(name: str) -> ColumnMeaning:
    """Return what a column's name says, judged without its values or the other columns."""
    if len(name) > 200:
        return ColumnMeaning()
    stem, unit = split_unit(without_column_number(name).strip())
    stem = re.sub(r"(?i)^int(?=_err$)", "intens", stem)  # as IRAF names the error of INTENS
    stem = _SEMI_MAJOR.sub(f"radius {SEMI_MAJOR}", stem)
    words = _words(stem)
    # Whole aliases come first, since r_low is an edge and not an error.
    meaning = _match(words, exact_only=True)
    if meaning.role is None:
        meaning = _interpret_words(words)
    if not meaning.known and (spaced := re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])", " ", stem)) != stem:
        meaning = _interpret_words(_words(spaced))
    if not meaning.known:
        meaning = _interpret_square(words) or meaning
    if stem.startswith("E_") and not stem.isupper() and meaning.error == "error":
        meaning = replace(meaning, error="error_high")  # the CDS convention
    if unit is not None and (parse_unit(unit).unit is not None or meaning.unit is None):
        meaning = replace(meaning, unit=unit)
    return meaning


def role_of(name: str) -> str | None:
    """Return the role that a name suggests, "error" for a bare error, or None."""
    meaning = interpret(name)
    return meaning.role or ("error" if meaning.known else None)


def is_capital(name: str) -> bool:
    """Return whether a sigma is Σ and not σ."""
    return "Σ" in name or "Sig" in name


def split_unit(name: str) -> tuple[str, str | None]:
    """Return a column's name without its unit, and the unit's text or None.

    The brackets in log(rho), rho(r) and M(<r) hold no unit.
    """
    name = re.sub(r"\(\s*<\s*[rR]\s*\)|(?<=[Mm])_in_r\b", "_enc", name)
    name = re.sub(r"(?i)(?<![a-z\[])(log_?10|log|ln|lg)\s*[(\[](.*?)[)\]](?![)\]])", r"\1 \2", name, count=1)
    name = re.sub(r"(?i)^(err|error|e|sigma|delta)\((?=rho|dens|log|sig|beta)(.*?)\)", r"\1 \2", name)
    name = re.sub(r"(?i)\(\s*r\s*\)", "", name)
    name = re.sub(rf"(?i)\(({'|'.join(_LOW | _HIGH | _ERROR_WORDS)}|dm|gas|3d|[+-])\)", r" \1", name)
    if bracket := re.fullmatch(r"(.+?)[\s/]*(?:\[(.*)\]|\((.*)\))(.*)", name):
        return bracket[1] + bracket[4], bracket[2] if bracket[2] is not None else bracket[3]
    if (spoken := re.fullmatch(r"(?i)(.+?) in (.+)", name)) and parse_unit(spoken[2]).unit is not None:
        return spoken[1], spoken[2]
    if "/" in name:
        for gap in re.finditer(r"[\s_/,]+", name):
            rest = name[gap.end() :]
            if "/" in gap[0] or _is_unit_ending(_words(rest.partition("/")[0])[:1]):
                return name[: gap.start()], rest
    return name, None


def _is_unit_ending(words: list[str]) -> bool:
    """Return whether a unit starts at the first word. Short ones do not count: r_s is not in seconds."""
    if not words:
        return False
    if mentions_unit(words[:1]) or re.fullmatch(r"x?\d+e-?\d+|cgs|si", words[0]):
        return True
    if len(words) == 1 and (len(words[0]) < 3 or words[0].isdigit() or words[0] in ("star", "stars", "model")):
        return words[0] == "au"
    return parse_unit("_".join(words)).understood or (words[0] in ("h", "h2", "hinv") and mentions_unit(words))


def _words(stem: str) -> list[str]:
    """Split a name into words in lower case, with Greek letters and signs spelled out."""
    stem = re.sub(r"\\(?:rm|mathrm|text)", " ", unicodedata.normalize("NFKC", stem)).replace("−", "-")
    stem = "".join(_GREEK.get(character, character) for character in stem).lower().replace("+/-", " err ")
    stem = re.sub(r"(?<=[ml])_?[☉⊙]|(?<=[ml])_sun", "sun", stem).replace("log_10", "log10")
    stem = re.sub(r"^\+(.*)|(.*)\+$", r"\1\2 plus", re.sub(r"^-(.*)|(.*)-$", r"\1\2 minus", stem))
    stem = re.sub(r"(?<=[a-z\d])(?:\^|\*\*)(?=-?\d)", "", stem)
    return re.findall(r"[^\W_]+(?:-\d(?!\w))?|[*%]", stem)


def _interpret_words(words: list[str]) -> ColumnMeaning:
    """Return the meaning of a name's words, among which some may mark an error, its side or a logarithm."""
    words = [part for word in words for part in _unglue(word)]
    if len(words) > 1 and words[-1] in _SIDED_ENDINGS:
        words = [*words[:-1], "err", _SIDED_ENDINGS[words[-1]]]
    is_error = any(word in _ERROR_WORDS for word in words)
    if words.count("delta") > 1:
        return ColumnMeaning()  # a derivative
    is_sigma_of = len(words) > 1 and words[0] in ("sigma", "sig") and words[1] in (*_NO_SPEEDS, *_LOGS)
    if is_sigma_of or (len(words) > 1 and words[0] in ("e", "d")):
        is_error, words = True, words[1:]
    elif len(words) > 1 and words[-1] == "e" and words[0] not in ("r", "mu", "sigma"):
        is_error, words = True, words[:-1]
    is_error = is_error or "plus" in words or "minus" in words
    log = next((_LOGS[word] for word in words if word in _LOGS), 0.0)
    markers = set(_LOGS) | (_ERROR_WORDS | _LOW | _HIGH | _RELATIVE if is_error else set())
    rest = [word for word in words if word not in markers]
    meaning = replace(_match(rest), log=log)
    if not is_error:
        return meaning
    if meaning.role is None and rest and parse_unit("_".join(rest)).understood:
        meaning = ColumnMeaning(log=log, unit="_".join(rest))
    side = "_low" if _LOW.intersection(words) else "_high" if _HIGH.intersection(words) else ""
    if meaning.role == "radius" and ("delta" in words or not _ERROR_WORDS.intersection(words)):
        return ColumnMeaning()  # dr is the width of a bin
    return replace(meaning, error="error" + side, relative=bool(_RELATIVE.intersection(words)))


def _interpret_square(words: list[str]) -> ColumnMeaning | None:
    """Return the meaning of a name for a square, or None if it is not one.

    That is the square of a dispersion (sigma_r^2, sigma2_r, var_r), or the variance of a measurement (rho_var).
    """
    for index, word in enumerate(words):
        before, after = words[:index], words[index + 1 :]
        if word in ("var", "variance"):
            as_error = _interpret_words([*before, "err", *after])
            if as_error.role not in (None, "radius", "n"):
                return replace(as_error, variance=True)
            root = _interpret_words([*before, "sigma", *after])
        elif word in ("sq", "sqr", "squared") or re.fullmatch(r"[a-z]+2", word):
            root = _interpret_words([*before, word[:-1], *after] if word.endswith("2") else before + after)
        else:
            continue
        if root.role is not None and root.role.startswith("sigma"):
            # Which dispersion a bare sigma^2 is must be said, but it is a square all the same.
            return (
                replace(root, squared=True) if root.role != "sigma" else ColumnMeaning(qualifier="square", squared=True)
            )
    return None


def _unglue(word: str) -> list[str]:
    """Take apart logr, drho and rhoerr, if what is left is a known name."""
    if word in _ROLE_OF or word in _ERROR_WORDS or word in _LOGS:
        return [word]
    stem, ending = word, []
    if end := _GLUED_END.fullmatch(word):
        stem, ending = end[1], ["err", {"m": "low", "p": "high"}.get(end[3], end[3])]
    start = _GLUED.fullmatch(stem)
    if start and (start[3] in _ROLE_OF or start[3] in _RELATIVE or not start[3]):
        return [part for part in (start[1] and "delta", start[2], start[3], *ending) if part]
    return [word]


def _match(words: list[str], exact_only: bool = False) -> ColumnMeaning:
    """Find the longest known name among the words, and read the others as a qualifier and a unit."""
    spans = [(start, end) for start in range(len(words)) for end in range(start + 1, min(start + 4, len(words)) + 1)]
    for start, end in sorted(spans, key=lambda span: (span[0] - span[1], span[0])):
        alias = "".join(words[start:end])
        role = _ROLE_OF.get(alias)
        if role is None or (start and len(alias) <= 2 and alias != "r"):
            continue
        neutral = _NEUTRAL | (_NEUTRAL_FOR_RADIUS if role == "radius" else set())
        after = [word for word in words[end:] if word not in neutral]
        unit = None
        for cut in range(len(after)):
            if _is_unit_ending(after[cut:]) and not (role == "radius" and after[cut] == "mag"):
                unit, after = "_".join(after[cut:]), after[:cut]
                break
        if unit is not None and after[-1:] == ["x"]:  # "rho x 1e3" may have been multiplied, or have to be
            unit, after = f"x {unit}", after[:-1]
        others = [word for word in words[:start] if word not in neutral] + after
        if role == "beta" and {"sym", "symmetrized", "symmetrised", "tilde"}.intersection(others):
            break
        if exact_only and (others or _ERROR_WORDS.intersection(words) or _LOGS.keys() & words):
            break
        if any(_OTHER_QUANTITY.fullmatch(word) or word in _LOW | _HIGH or word == "*" for word in others):
            break
        if others and (role in ("sigma", "n", "r_inner", "r_outer") or (role == "radius" and len(alias) < 5)):
            continue
        return ColumnMeaning(role, "_".join(others), unit=unit)
    return ColumnMeaning(qualifier="_".join(words))
