"""What a simulation code must be told, so that it reads a file as it was meant."""

from pathlib import Path

from qpfit.io.writers.streams import Contents
from qpfit.io.writers.tipsy import parameter_path, tipsy_softening
from qpfit.io.writers.unit_systems import cgs_units, gadget_units

Advice = tuple[dict[str, object], list[str]]  # the entries of the parameter file, and remarks
GADGETS = {  # the code, its ICFormat, its names for the softening, and what its build needs
    "gadget4": ("Gadget-4", 3, ("SofteningComovingClass0", "SofteningMaxPhysClass0"), "NTYPES=6"),
    "arepo": ("AREPO", 3, ("SofteningComovingType0", "SofteningMaxPhysType0"), "NTYPES=6 and INPUT_IN_DOUBLEPRECISION"),
    "gadget2": (
        "Gadget-2",
        2,
        ("SofteningHalo", "SofteningStars", "SofteningBndry"),
        "GADGET2_HEADER, if it is Gadget-4",
    ),
}


def run_settings(path: Path, format: str, contents: Contents) -> str:
    """Empty for a plain table."""
    if format in GADGETS:
        code, (entries, remarks) = GADGETS[format][0], _gadget(path, format, contents)
    elif format == "swift":
        code, (entries, remarks) = "SWIFT", _swift(path, contents)
    elif format == "tipsy":
        return _tipsy(path, contents)
    else:
        return ""
    if contents.softening is None:
        remarks.append("Choose a softening, and fit with it (softening=, --softening) for a centre in equilibrium.")
    lines = [f"  {key:<42} {f'{value:.10g}' if isinstance(value, float) else value}" for key, value in entries.items()]
    return "\n".join([f"{code}'s parameter file needs:", *lines, *remarks, *_kernel_remark(contents)])


def _gadget(path: Path, format: str, contents: Contents) -> Advice:
    _, number, softenings, build = GADGETS[format]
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
    remarks = [f"Build it with {build}."]
    if contents.softening is not None:
        entries |= dict.fromkeys(softenings, contents.softening)
        remarks += ["Give every particle type that softening."] * (number == 3)
    if number == 3 and path.suffix != ".hdf5":
        remarks.append("The code adds .hdf5 to InitCondFile, so rename the file to end in that.")
    if format == "arepo" and not contents.box_size:
        remarks.append(
            "The particles lie about the origin; if your build needs them in a box, give box_size (--box-size)."
        )
    return entries, remarks


def _swift(path: Path, contents: Contents) -> Advice:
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


def _tipsy(path: Path, contents: Contents) -> str:
    eps = f"Every particle has eps = {tipsy_softening(contents):.4g}"
    origin = ", a default from their spacing; softening (--softening) sets it." if contents.softening is None else "."
    start = (
        f"{parameter_path(path)} starts a parameter file for ChaNGa or Gasoline; add the time steps and the outputs."
    )
    return "\n".join([start, eps + origin, *_kernel_remark(contents)])


def _kernel_remark(contents: Contents) -> list[str]:
    if contents.provenance.get("softening_kernel") != "plummer":
        return []
    return ['The model was fitted for Plummer\'s kernel. For this code, softening_kernel="spline" is closer.']
