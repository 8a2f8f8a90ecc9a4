"""The message for a file that does not fit: what it holds, and a layout to paste and complete."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

from tts_irs.channels.files.advice import hints
from tts_irs.channels.files.advice.candidates import Candidate, find_candidates, unread_direct_links
from tts_irs.channels.files.advice.search import Guess, Option, likeliest
from tts_irs.channels.files.catalog import Catalog, some
from tts_irs.channels.files.formats.variable import Variable
from tts_irs.channels.files.layouts.fitting import fit
from tts_irs.channels.files.layouts.naming import name_channels
from tts_irs.errors import InputError
from tts_irs.settings.layout import CHOOSE, EQUATIONS, WITH_DIRECT, Layout

_MAX_LISTED = 40
_MAX_TIES = 4
_MOST_USERS = 32  # more are likely a grid of places
_LETTERS = "s slots, n elements, m antennas, k users, f subcarriers, u a user's antennas, c re/im"
_OTHER_FORMS = (
    "  For y = (G'*Theta*h + d)'*w, take columns, add conjugate: true to every link, and "
    "conjugate the w that infer writes. docs/files.md has more forms."
)
_TOOL_NOTES = {
    "sionna": "These are Sionna's axes. The arrays must be frequency responses (cfr, with "
    "normalize_delays=False), not impulse responses.",
    "deepmimo": "These may be DeepMIMO's axes: user, its antenna, transmit antenna, subcarrier. "
    "DeepMIMO's convention is rows.",
}


def advise(catalog: Catalog, cause: str, effective: bool) -> str:
    """`effective` says whether effective channels alone would do."""
    names = catalog.shown()
    width = max(map(len, names[:_MAX_LISTED]))
    lines = [f"Cannot read channels from {catalog.origin}. {cause}", "It holds:"]
    lines += [f"  {n:{width}}  {_facts(catalog.variables[n])}" for n in names[:_MAX_LISTED]]
    if len(names) > _MAX_LISTED:
        lines.append(f"  and {len(names) - _MAX_LISTED} more")
    if catalog.skipped:
        lines.append(f"Skipped in the folder: {some(catalog.skipped)}")
    return "\n".join([*lines, *(_simris(catalog) or _offer(catalog, effective))])


def layout_block(entries: list[str]) -> list[str]:
    """The last lines of every message that offers a layout."""
    return ["", "data:", "  layout:", *(f"    {entry}" for entry in entries)]


def _facts(variables: list[Variable]) -> str:
    first = variables[0]
    facts = first.problem or f"{first.shape} {'real' if first.real else 'complex'}"
    return facts + (f", in {len(variables)} files" if len(variables) > 1 else "")


def _simris(catalog: Catalog) -> list[str]:
    with suppress(InputError):
        reading = fit(name_channels(catalog, Layout(preset="simris")), "simris")
        is_matlab = all(source.first.matlab for source in reading.sources.values())
        if is_matlab and reading.names in ({"H", "G", "D"}, {"h", "g", "h_SISO"}):
            G, h_r, h_d = (source.first.name for source in reading.sources.values())
            return [
                f"These are SimRIS's names and axes, with y = ({h_r} Θ {G} + {h_d}) w and "
                f"{reading.sizes_text()}.",
                *_unused(catalog, reading.names),
                "If SimRIS wrote it, paste this into a config file:",
                *layout_block(["preset: simris"]),
            ]
    return []


def _offer(catalog: Catalog, effective: bool) -> list[str]:
    candidates, notes = find_candidates(catalog)
    if not (ties := likeliest(candidates, effective)):
        return _no_offer("nothing here fits together as complex G and h_r, or as a cascade")
    guess = ties[0]
    if "h_d" not in guess.options and (unread := unread_direct_links(catalog)):
        return _no_offer(f"it would lack the direct link in {some(unread)}")
    if guess.preset == "sionna" and (delays := _path_delays(catalog, guess)):
        return _no_offer(
            f"{some(delays)} suggests impulse responses, whose paths would be read as slots. "
            "Save Sionna's frequency responses (cfr); if these are such, use the preset sionna"
        )
    if len(ties) > 1:
        notes.append(f"{len(ties)} readings tie, so you must choose:")
        notes += [f"  {_reading_text(catalog, each)}" for each in ties[:_MAX_TIES]]
        if len({each.names for each in ties}) > 1:
            notes.append(
                "To take several, list them as name: [a, b], with join: k for users, n for "
                "surfaces, or s for slots."
            )
    else:
        notes.append(f"The likeliest reading has {_sizes_text(guess)}.")
    if (files := max(_files_as_slots(catalog, option) for option in guess.options.values())) > 1:
        notes.append(f"That is for the first of {files} files, which are joined as slots.")
    notes += _cautions(catalog, ties)
    entries = [f"preset: {guess.preset}"] if guess.preset else []
    if "h" in guess.options:
        notes.append("No shape shows a conjugate: it is false for y = h^H w, true for y = H w.")
    elif guess.preset != "sionna":
        notes.append("No shape shows a conjugate. The convention is the equation in your code:")
        notes += [f"  {name:8} {equation}" for name, equation in EQUATIONS.items()]
        notes.append(_OTHER_FORMS)
        entries.append(f"convention: {CHOOSE}  # columns or rows")
    if guess.size("k") > _MOST_USERS:
        entries.append(f"users: {CHOOSE}  # some of the {guess.size('k')}, such as [1, 2]")
    entries += [_entry(catalog, role, ties) for role in guess.options]
    todo = f", and replace each '{CHOOSE}'" if CHOOSE in "".join(entries) else ""
    notes.append(f"Paste this into a config file, check it{todo}\n({_LETTERS}):")
    return notes + layout_block(entries)


def _no_offer(reason: str) -> list[str]:
    return [
        f"No layout is offered, since {reason}. docs/layouts.md shows how data.layout names, joins "
        "and merges what a file holds."
    ]


def _path_delays(catalog: Catalog, guess: Guess) -> list[str]:
    """An impulse response has its paths where a frequency response has its time steps."""
    paths = guess.options["h_r"].candidate.variables[0].shape[-2:-1]
    named = [name for name in catalog.shown() if hints.holds_delays(name)]
    return [name for name in named if catalog.variables[name][0].shape[-1:] == paths != (1,)]


def _files_as_slots(catalog: Catalog, option: Option) -> int:
    candidate = option.candidate
    return len(catalog.find(candidate.names[0])) if candidate.joins in (("",), ("c",)) else 1


def _cautions(catalog: Catalog, ties: list[Guess]) -> Iterator[str]:
    guess, options = ties[0], ties[0].options
    if guess.preset:
        yield _TOOL_NOTES[guess.preset]
    elif not any(o.candidate.roles for role, o in options.items() if role != "h_d"):
        yield "The names say little, so it rests on the sizes: check which link is which."
    if "G" in options and re.search("m.*n", options["G"].essence):
        yield "G is stored as M × N. If it enters as G^H, give it conjugate: true."
    if list(options) == ["cascade"]:
        yield f"If the cascade's last row is the direct link, write {WITH_DIRECT} for n."
    if real := [o.candidate.names[0] for o in options.values() if not o.is_complex]:
        yield f"Real, so taken as linear amplitudes with no imaginary part: {some(real)}"
    used = {v.name for each in ties for o in each.options.values() for v in o.candidate.variables}
    yield from _unused(catalog, used)


def _unused(catalog: Catalog, used: set[str]) -> Iterator[str]:
    unused = [catalog.variables[name][0] for name in catalog.unused(used)]
    if large := [v.name for v in unused if not (v.problem or v.real) and v.size > 1]:
        yield f"It leaves unused: {some(catalog.complex_first(large))}"
    if losses := [v.name for v in unused if v.real and hints.is_loss(v.name)]:
        yield f"If the links lack their path loss ({some(losses)}), give each a scale."


def _entry(catalog: Catalog, role: str, ties: list[Guess]) -> str:
    """What all tied readings agree on. The rest is left open, with the options in a comment."""
    options = [guess.options[role] for guess in ties]
    ways = {
        "name": [_name(catalog, option.candidate) for option in options],
        "axes": [] if ties[0].preset else [_axes(option.axes) for option in options],
        "join": [option.join or "null" for option in options] * any(o.join for o in options),
        "conjugate": ["false", "true"] * (role == "h"),
    }
    if len({(o.essence, o.candidate.variables[0].shape) for o in options}) == 1:
        ways["axes"] = ways["axes"][:1]
    # Beside links with telling names, an array that merely fits may be h or a precoder.
    if role == "h_d" and not options[0].candidate.roles and _is_named(ties[0]):
        ways["name"].append("delete this line")
    ways = {key: list(dict.fromkeys(values)) for key, values in ways.items() if values}
    fields = [f"{key}: {CHOOSE if values[1:] else values[0]}" for key, values in ways.items()]
    left = [f"{key}: {' or '.join(values[:8])}" for key, values in ways.items() if values[1:]]
    return f"{role}: {{{', '.join(fields)}}}" + (f"  # {'; '.join(left)}" if left else "")


def _is_named(guess: Guess) -> bool:
    return any(o.candidate.roles == {role} for role, o in guess.options.items())


def _name(catalog: Catalog, candidate: Candidate) -> str:
    names = candidate.names
    pattern = re.sub(r"\d+(?!.*\d)", "*", names[0])
    if len(names) > 8 and catalog.matching(pattern) == names:
        names = [pattern]
    return json.dumps(names if names[1:] else names[0], ensure_ascii=False)


def _axes(axes: str) -> str:
    return f'"{axes}"' if axes[0].isdigit() else axes


def _reading_text(catalog: Catalog, guess: Guess) -> str:
    links = [
        f"{role} = {_name(catalog, o.candidate)} as {o.axes}"
        + f" joined along {o.join}" * bool(o.join)
        for role, o in guess.options.items()
    ]
    return f"{', '.join(links)}: {_sizes_text(guess)}"


def _sizes_text(guess: Guess) -> str:
    letters = [x for x in "snmkfu" if x in "smk" or guess.size(x) > 1]
    return ", ".join(f"{letter.upper()} = {guess.size(letter)}" for letter in letters)
