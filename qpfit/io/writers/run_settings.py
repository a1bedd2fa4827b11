"""What a simulation code must be told, so that it reads a file as it was meant."""

from pathlib import Path
from typing import NamedTuple

from qpfit.io.writers.streams import PARTICLE_TYPES, TYPE_COUNT, FileContents
from qpfit.io.writers.tipsy import parameter_path, tipsy_softening
from qpfit.io.writers.unit_systems import cgs_units, gadget_units

Advice = tuple[dict[str, object], list[str]]  # the entries of the parameter file, and remarks


class SimulationCode(NamedTuple):
    """A code of the Gadget family: its parameters' names for softenings, and the options to build it with."""

    name: str
    # Its tags for the softenings of a class, and for a type's class. It stops at any tag that it does not know.
    softenings: tuple[str, str]
    class_of_type: str = ""
    build: str = ""


GADGET4 = SimulationCode(
    "Gadget-4", ("SofteningComovingClass{}", "SofteningMaxPhysClass{}"), "SofteningClassOfPartType{}", "NTYPES=6"
)
AREPO = SimulationCode(
    "AREPO",
    ("SofteningComovingType{}", "SofteningMaxPhysType{}"),
    "SofteningTypeOfPartType{}",
    "NTYPES=6 and INPUT_IN_DOUBLEPRECISION",
)
GADGET2 = SimulationCode("Gadget-2", ("Softening{}", "Softening{}MaxPhys"))
GADGET2_TYPES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")
GADGETS = {  # each format's ICFormat, and the codes that read it
    "gadget4": (3, [GADGET4]),
    "arepo": (3, [AREPO]),
    "gadget2": (2, [GADGET2, GADGET4._replace(build="GADGET2_HEADER")]),
}


def run_settings(path: Path, format: str, contents: FileContents) -> str:
    """Return the text that says how to run a simulation code on this file. It is empty for a plain table."""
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
    if not contents.softenings:
        lines.append("Choose a softening, and fit with it (softening=, --softening) for a centre in equilibrium.")
    names = dict.fromkeys(f"{s.name} is of type {s.particle_type}" for s in contents.streams if s.name)
    return "\n".join(lines + [f"In the file, {', '.join(names)}."] * bool(names) + _kernel_remark(contents))


def _gadget(path: Path, code: SimulationCode, number: int, contents: FileContents) -> Advice:
    """Return the parameters and remarks for a code of the Gadget family. `number` is the file's ICFormat."""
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
    classes = list(dict.fromkeys(contents.softenings.values()))
    counted = f", and NSOFT{'TYPES' if code is AREPO else 'CLASSES'}={len(classes)}" * (len(classes) > 1)
    remarks = [f"Build it with {code.build}{counted}."] if code.build else []
    if classes and code is GADGET2:
        every = dict.fromkeys(PARTICLE_TYPES.values(), classes[0]) | contents.softenings
        lengths = {GADGET2_TYPES[number]: length for number, length in every.items()}
        entries |= {tag.format(name): length for tag in code.softenings for name, length in lengths.items()}
    elif classes:
        entries |= {tag.format(k): length for k, length in enumerate(classes) for tag in code.softenings}
        if len(classes) == 1:
            remarks.append("Give every particle type that softening.")
        else:
            entries |= {
                code.class_of_type.format(n): classes.index(contents.softenings.get(n, classes[0]))
                for n in range(TYPE_COUNT)
            }
    if number == 3 and path.suffix != ".hdf5":
        remarks.append("The code adds .hdf5 to InitCondFile, so rename the file to end in that.")
    if code is AREPO and not contents.box_size:
        remarks.append(
            "The particles lie about the origin; if your build needs them in a box, give box_size (--box-size)."
        )
    return entries, remarks


def _swift(path: Path, contents: FileContents) -> Advice:
    """Return the parameters and remarks for SWIFT."""
    length, mass, time = cgs_units(contents.physical)
    units = {"Mass": mass, "Length": length, "Velocity": length / time, "Current": 1, "Temp": 1}
    entries: dict[str, object] = {f"InternalUnitSystem:Unit{name}_in_cgs": size for name, size in units.items()}
    entries |= {"InitialConditions:file_name": path, "InitialConditions:periodic": 0}
    has_stars = contents.count_of("star") > 0
    if lengths := contents.softenings:
        kinds = {"DM": lengths.get(PARTICLE_TYPES["dark"], max(lengths.values()))}
        kinds |= {"baryon": lengths[PARTICLE_TYPES["star"]]} if has_stars else {}
        entries |= {f"Gravity:max_physical_{kind}_softening": length for kind, length in kinds.items()}
    remarks = ["Run it with -G -S: without -S it drops the stars." if has_stars else "Run it with -G."]
    if contents.count_of("black_hole"):
        remarks.append(
            "Black holes are of type 1, since a run with gravity alone drops type 5; /Provenance has their IDs."
        )
    return entries, remarks


def _tipsy(path: Path, contents: FileContents) -> str:
    """Return the advice for ChaNGa or Gasoline: where the parameter file is, and the particles' softening."""
    lengths = {stream.name or stream.kind: tipsy_softening(stream, contents) for stream in contents.streams}
    if len(set(lengths.values())) == 1:
        eps = f"Every particle has eps = {lengths.popitem()[1]:.4g}"
    else:
        eps = (
            f"The particles have eps = {', '.join(f'{length:.4g} ({name})' for name, length in lengths.items())}. The "
            "fit gave a pair the larger of its two, whereas these codes give it their mean"
        )
    origin = "." if contents.softenings else ", a default from their spacing; softening (--softening) sets it."
    start = (
        f"{parameter_path(path)} starts a parameter file for ChaNGa or Gasoline; add the time steps and the outputs."
    )
    return "\n".join([start, eps + origin, *_kernel_remark(contents)])


def _kernel_remark(contents: FileContents) -> list[str]:
    """Return a remark if the model was fitted for Plummer's kernel, to which these codes prefer a spline."""
    if contents.provenance.get("softening_kernel") != "plummer":
        return []
    return ['The model was fitted for Plummer\'s kernel. For this code, softening_kernel="spline" is closer.']
