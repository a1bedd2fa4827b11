"""The role `external_mass`: columns of the same table that hold the enclosed mass of other matter."""

from dataclasses import replace
from typing import Any

from astropy.table import Table

from qpfit.api.host_tables import read_host
from qpfit.io.tables import read_table
from qpfit.io.tables.roles import MEASURED, RADII
from qpfit.io.tables.unused import IGNORE, names_in
from qpfit.profiles.external import Host
from qpfit.profiles.matter import kind_named

ROLE = "external_mass"


def without_host_columns(options: dict[str, Any]) -> tuple[dict[str, Any], list[str | int]]:
    """The options for the table's own quantities, and the columns of the hosts."""
    names = names_in(options["columns"][ROLE])
    own = {name: {k: v for k, v in (options.get(name) or {}).items() if k != ROLE} for name in ("columns", "units")}
    ignored = own["columns"].get(IGNORE, [])
    if ignored != "*":  # the hosts' columns are used, although not by the table's reader
        own["columns"][IGNORE] = [*names, *names_in(ignored)]
    return options | own, names


def hosts_in(source: Any, options: dict[str, Any], names: list[str | int], own: Table) -> tuple[Host, ...]:
    """Without a unit of their own they take that of the mass in the table `own`."""
    columns, units = (
        {k: v for k, v in (options.get(name) or {}).items() if k in RADII} for name in ("columns", "units")
    )
    unit = (options.get("units") or {}).get(ROLE) or _mass_unit(own)
    reading = {"select": options.get("select"), "group": options.get("group")}
    hosts = []
    for name in names:
        roles = dict.fromkeys(MEASURED) | columns | {"mass": name}
        table = read_table(source, roles, units | {"mass": unit}, **reading)
        table.meta["source"] = f"{table.meta['source']}, column {name!r}"
        hosts.append(replace(read_host(table), kind=kind_named(str(name))))
    own.meta["notes"].append(f"The enclosed mass in {', '.join(map(repr, names))} was added as external mass.")
    return tuple(hosts)


def _mass_unit(table: Table) -> Any:
    if "mass" in table.colnames:
        return table["mass"].unit
    has_units = "density" in table.colnames and table["density"].unit and table["radius"].unit
    return table["density"].unit * table["radius"].unit ** 3 if has_units else None
