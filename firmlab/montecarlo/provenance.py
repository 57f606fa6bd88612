"""Which code a study's numbers depend on."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any, Self

import firmlab
from firmlab.errors import FirmlabError
from firmlab.montecarlo.fingerprint import Fingerprint
from firmlab.montecarlo.modules import reach, source_file, text_digest
from firmlab.montecarlo.scenario import Scenario

_ALWAYS = ("numpy", "scipy", "pandas")
_SEEDING = "firmlab.montecarlo.replication"  # the one part of the harness that shapes the numbers
_first_seen: dict[str, tuple[Any, str]] = {}


@dataclass(frozen=True)
class Provenance:
    versions: dict[str, str]  # of Python and of the installed packages that the study imports
    digests: dict[str, str]  # of the model, each estimator, and each module behind them
    sources: dict[str, tuple[str, bytes]]  # the user's own modules: file name and text

    @classmethod
    def of(cls, scenarios: Iterable[Scenario]) -> Self:
        fingerprint = Fingerprint()
        roles: dict[str, list[Any]] = {}
        for scenario in sorted(scenarios, key=lambda each: each.name):
            roles.setdefault("the model", []).append(scenario.model)
            for label, estimator in sorted(scenario.estimators.items()):
                roles.setdefault(f"estimator {label}", []).append(estimator)
        digests = {role: fingerprint.of(objects) for role, objects in roles.items()}
        found = reach(fingerprint.modules)
        own = {name: file for name, file in found.files.items() if not _is_firmlab(name)}
        for name, (_, text) in own.items():
            _check_not_edited(name, text_digest(text))
        modules = {name: text_digest(text) for name, (_, text) in sorted(found.files.items())}
        versions = installed_versions([*_ALWAYS, *sorted(found.packages)])
        return cls(versions, digests | modules | firmlab_digests([_SEEDING]), own)

    def differences_here(self) -> list[str]:
        """How the installation in this process differs from the one that was recorded."""
        return changes(
            {"versions": self.versions, "code": self.digests},
            installed_versions(self.versions),
            firmlab_digests(self.digests),
        )


def installed_versions(packages: Iterable[str]) -> dict[str, str]:
    versions = {"firmlab": firmlab.__version__, "Python": "{}.{}".format(*sys.version_info)}
    for name in [name for name in packages if name not in versions]:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # it is installed under another name, as sklearn is
            if source_file(name) and (owners := metadata.packages_distributions().get(name)):
                versions[name] = metadata.version(owners[0])
    return versions


def firmlab_digests(names: Iterable[str]) -> dict[str, str]:
    files = {name: source_file(name) for name in names if _is_firmlab(name)}
    return {name: text_digest(file.read_bytes()) if file else "" for name, file in files.items()}


def changes(
    saved: Mapping[str, Any], versions: Mapping[str, str], digests: Mapping[str, str]
) -> list[str]:
    """How some code differs from the code that a manifest records."""
    upgraded = [
        f"{name} is {versions[name]}, not {before}"
        for name, before in saved["versions"].items()
        if versions.get(name, before) != before
    ]
    edited = [name for name, before in saved["code"].items() if digests.get(name, before) != before]
    return upgraded + [f"{name} has changed" for name in edited]


def _check_not_edited(name: str, digest: str) -> None:
    """Workers would run the edited file, while this session solves with what it imported."""
    if name not in sys.modules:
        return
    spec = sys.modules[name].__spec__  # a reload makes a new one
    if name not in _first_seen or _first_seen[name][0] is not spec or spec is None:
        _first_seen[name] = spec, digest
    if _first_seen[name][1] != digest:
        raise FirmlabError(
            f"The module {name} was edited after it was imported. Reload it with "
            "importlib.reload, or restart Python, and make the study again."
        )


def _is_firmlab(name: str) -> bool:
    return name.startswith("firmlab.")
