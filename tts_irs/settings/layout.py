"""Settings that say how to read a channel file."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from tts_irs.settings.base import Section

STANDARD_AXES = {"G": "snm", "h_r": "skn", "h_d": "skm", "cascade": "sknm", "h": "skm"}
WITH_DIRECT = "(n+1)"


class Entry(Section):
    """Where one channel is stored, and how. A bare string stands for the name."""

    name: str | None = Field(
        default=None,
        min_length=1,
        description="The variable, such as H, data.G, group/G, A{2} or A{:}. "
        "Unset: the standard name.",
    )
    axes: str | None = Field(
        default=None,
        description="One letter per axis, as MATLAB or NumPy shows them: s slot, n element, "
        "m antenna, k user, c (real, imaginary), 1 an axis of size 1, (n+1) the elements and then "
        "the direct link. Unset: the standard axes, or else the only order that fits.",
    )
    conjugate: bool = Field(default=False, description="The file holds the complex conjugate.")

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("axes", mode="before")
    @classmethod
    def _tidy(cls, axes: Any) -> Any:
        """Take 'N, M, S' and [n, m, s] for 'nms'."""
        if isinstance(axes, list | tuple):
            axes = "".join(map(str, axes))
        return "".join(axes.lower().replace(",", " ").split()) if isinstance(axes, str) else axes


class Layout(Section):
    """A channel that is left out is looked for under its standard name."""

    G: Entry | None = Field(default=None, description="From the access point to the surface.")
    h_r: Entry | None = Field(default=None, description="From the surface to the users.")
    h_d: Entry | None = Field(default=None, description="From the access point to the users.")
    cascade: Entry | None = Field(
        default=None, description="conj(h_r[k,n]) G[n,m], in place of G and h_r."
    )
    h: Entry | None = Field(default=None, description="Effective channels, for inference only.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for role in STANDARD_AXES:
            if (axes := self.entry(role).axes) is not None:
                _check_axes(role, axes)
        if self.cascade and (self.G or self.h_r):
            raise ValueError("give either cascade, or G and h_r, but not both")
        if self.h_d and self.direct_in_cascade:
            raise ValueError(f"with {WITH_DIRECT} the cascade holds the direct link: leave out h_d")
        return self

    def entry(self, role: str) -> Entry:
        return getattr(self, role) or Entry()

    @property
    def direct_in_cascade(self) -> bool:
        return WITH_DIRECT in (self.entry("cascade").axes or "")


def _check_axes(role: str, axes: str) -> None:
    allowed = [*STANDARD_AXES[role], "c", "1"]
    letters = axes
    if role == "cascade":
        allowed.append(WITH_DIRECT)
        letters = axes.replace(WITH_DIRECT, "n")
    if not letters or not set(letters) <= set(allowed):
        raise ValueError(f"the axes of {role} are made of {', '.join(allowed)}, but got '{axes}'")
    for letter in letters.replace("1", ""):
        if letters.count(letter) > 1:
            raise ValueError(f"the axes of {role}, '{axes}', have {letter} twice")
