"""Which variables hold the channels: those a layout names, and else the standard names."""

import re
from typing import TypeAlias

from tts_irs.channels.files.catalog import Catalog
from tts_irs.channels.files.variable import Variable
from tts_irs.errors import InputError
from tts_irs.settings.layout import STANDARD_AXES, Layout

Named: TypeAlias = dict[str, list[Variable]]  # for each channel, its variable in each file

_ROLES = {role.lower(): role for role in STANDARD_AXES}


def name_channels(catalog: Catalog, layout: Layout) -> Named:
    """G and h_r, or cascade, with h_d if there is one; or else h alone."""
    named = {
        role: catalog.require(name)
        for role in STANDARD_AXES
        if (name := layout.entry(role).name) is not None
    }
    taken = {variables[0].name for variables in named.values()}
    prefix = _standard_prefix(catalog)
    for role in STANDARD_AXES:
        if role not in named:
            found = catalog.find(prefix + role)
            if found and found[0].name not in taken:
                named[role] = found
    roles = _roles(layout, set(named))
    if missing := [role for role in roles if role not in named]:
        raise InputError(f"There is no variable named {' or '.join(missing)}.")
    for role in roles:
        for variable in named[role]:
            if variable.problem:
                raise InputError(f"{variable.name} cannot be a channel: it is {variable.problem}.")
    return {role: named[role] for role in roles}


def standard_role(name: str) -> str | None:
    """The channel that a name such as 'H_R', 'data.G' or 'h_d{:}' stands for."""
    return _ROLES.get(_split(name)[1].lower())


def _roles(layout: Layout, present: set[str]) -> list[str]:
    links_stated = layout.G or layout.h_r
    # Beside G or h_d, an `h` may well be someone's name for the link from the surface.
    if not (links_stated or layout.cascade or layout.h_d) and (layout.h or present == {"h"}):
        return ["h"]
    only_cascade = "cascade" in present and not {"G", "h_r"} <= present
    roles = ["cascade"] if layout.cascade or (only_cascade and not links_stated) else ["G", "h_r"]
    if layout.h_d or ("h_d" in present and not layout.direct_in_cascade):
        roles.append("h_d")
    return roles


def _standard_prefix(catalog: Catalog) -> str:
    """The standard names may all lie in one struct or group."""
    prefixes = {_split(name)[0] for name in catalog.shown() if standard_role(name)}
    return prefixes.pop() if len(prefixes) == 1 else ""


def _split(name: str) -> tuple[str, str]:
    name = re.sub(r"\{:(,:)?\}$", "", name)
    start = max(name.rfind("."), name.rfind("/")) + 1
    return name[:start], name[start:]
