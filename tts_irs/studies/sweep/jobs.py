"""A piece of work that depends on nothing but what its key is made of, and its stored outcome."""

import hashlib
import json
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeAlias

import tts_irs
from tts_irs.settings.run import RunSettings
from tts_irs.storage import write_text

TRAINING, DESIGN = "training", "design"

Outcome: TypeAlias = dict[str, Any]  # plain values; {"error": text} for a failure


@cache
def code_version() -> str:
    """The package's version and a hash of its source: between releases, the first stands still."""
    root, digest = Path(tts_irs.__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        digest.update(f"{name}\0".encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{tts_irs.__version__}+{digest.hexdigest()[:16]}"


@dataclass(frozen=True)
class Job:
    kind: str  # TRAINING; DESIGN, which finishes a training and scores it; or a baseline
    settings: RunSettings
    fingerprint: str  # of the files that the settings name
    code: str
    needs: "Job | None" = None  # a design's training, or the design that sets a budget
    slots: int | None = None  # for a baseline

    @cached_property
    def description(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            "settings": self.settings.model_dump(mode="json"),
            "fingerprint": self.fingerprint,
            "code": self.code,
            "needs": self.needs.key if self.needs else None,
            "slots": self.slots,
        }

    @cached_property
    def key(self) -> str:
        text = json.dumps(self.description, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Store:
    """One file for each finished job."""

    folder: Path

    def read(self, job: Job) -> Outcome | None:
        """None where the file is missing or damaged, so that the job runs again."""
        try:
            return dict(json.loads(self._path(job).read_bytes())["outcome"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def write(self, job: Job, outcome: Outcome) -> None:
        write_text(self._path(job), json.dumps({"outcome": outcome, **job.description}))

    def _path(self, job: Job) -> Path:
        return self.folder / f"{job.key}.json"
