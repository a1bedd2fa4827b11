"""What a simulation code must be told, so that it reads a file as it was meant."""

from pathlib import Path
from typing import NamedTuple

from qpfit.io.writers.streams import FileContents
from qpfit.io.writers.tipsy import parameter_path, tipsy_softening
from qpfit.io.writers.unit_systems import cgs_units, gadget_units

Advice = tuple[dict[str, object], list[str]]  # the entries of the parameter file, and remarks


class Code(NamedTuple):
    name: str
    softenings: tuple[str, ...]  # its tags for them; it stops at any tag that it does not know
    build: str = ""


GADGET4 = Code("Gadget-4", ("SofteningComovingClass0", "SofteningMaxPhysClass0"), "NTYPES=6")
AREPO = Code("AREPO", ("SofteningComovingType0", "SofteningMaxPhysType0"), "NTYPES=6 and INPUT_IN_DOUBLEPRECISION")
GADGET2 = Code(
    "Gadget-2", tuple(f"Softening{kind}{end}" for end in ("", "MaxPhys") for kind in ("Halo", "Stars", "Bndry"))
)
GADGETS = {  # each format's ICFormat, and the codes that read it
    "gadget4": (3, [GADGET4]),
    "arepo": (3, [AREPO]),
    "gadget2": (2, [GADGET2, GADGET4._replace(build="GADGET2_HEADER")]),
}


def run_settings(path: Path, format: str, contents: FileContents) -> str:
    """Empty for a plain table."""
    if format in GADGETS:
        number, codes = GADGETS[format]
        advice = {code.name: _gadget(path, code, number, contents) for code in codes}
    elif format == "swift":
        advice = {"SWIFT": _swift(path, contents)}
    elif format == "tipsy":
        return _tipsy(path, contents)
    else:
        return ""
    lines = []
    for name, (entries, remarks) in advice.items():
        shown = {key: f"{value:.10g}" if isinstance(value, float) else value for key, value in entries.items()}
        lines += [f"{name}'s parameter file needs:", *(f"  {key:<42} {text}" for key, text in shown.items()), *remarks]
    if contents.softening is None:
        lines.append("Choose a softening, and fit with it (softening=, --softening) for a centre in equilibrium.")
    return "\n".join(lines + _kernel_remark(contents))


def _gadget(path: Path, code: Code, number: int, contents: FileContents) -> Advice:
    entries: dict[str, object] = {
        "InitCondFile": str(path).removesuffix(".hdf5") if number == 3 else path,
        "ICFormat": number,
        "ComovingIntegrationOn": 0,
        "TimeBegin": 0,
        "HubbleParam": 1,
        "BoxSize": contents.box_size or 0,
        **gadget_units(cgs_units(contents.physical)),
        "GravityConstantInternal": 0 if contents.physical else 1,
    }
    remarks = [f"Build it with {code.build}."] if code.build else []
    if contents.softening is not None:
        entries |= dict.fromkeys(code.softenings, contents.softening)
        remarks += ["Give every particle type that softening."] * (code is not GADGET2)
    if number == 3 and path.suffix != ".hdf5":
        remarks.append("The code adds .hdf5 to InitCondFile, so rename the file to end in that.")
    if code is AREPO and not contents.box_size:
        remarks.append(
            "The particles lie about the origin; if your build needs them in a box, give box_size (--box-size)."
        )
    return entries, remarks


def _swift(path: Path, contents: FileContents) -> Advice:
    length, mass, time = cgs_units(contents.physical)
    units = {"Mass": mass, "Length": length, "Velocity": length / time, "Current": 1, "Temp": 1}
    entries: dict[str, object] = {f"InternalUnitSystem:Unit{name}_in_cgs": size for name, size in units.items()}
    entries |= {"InitialConditions:file_name": path, "InitialConditions:periodic": 0}
    has_stars = contents.count_of("star") > 0
    if contents.softening is not None:
        kinds = ["DM", "baryon"] if has_stars else ["DM"]
        entries |= {f"Gravity:max_physical_{kind}_softening": contents.softening for kind in kinds}
    remarks = ["Run it with -G -S: without -S it drops the stars." if has_stars else "Run it with -G."]
    if any(stream.name for stream in contents.streams):
        remarks.append(
            "Black holes are of type 1, since a run with gravity alone drops type 5; /Provenance has their IDs."
        )
    return entries, remarks


def _tipsy(path: Path, contents: FileContents) -> str:
    eps = f"Every particle has eps = {tipsy_softening(contents):.4g}"
    origin = ", a default from their spacing; softening (--softening) sets it." if contents.softening is None else "."
    start = (
        f"{parameter_path(path)} starts a parameter file for ChaNGa or Gasoline; add the time steps and the outputs."
    )
    return "\n".join([start, eps + origin, *_kernel_remark(contents)])


def _kernel_remark(contents: FileContents) -> list[str]:
    if contents.provenance.get("softening_kernel") != "plummer":
        return []
    return ['The model was fitted for Plummer\'s kernel. For this code, softening_kernel="spline" is closer.']
