"""Released names never go away. Run this file as a script to record the ones that were added."""

import importlib
import inspect
import json
from pathlib import Path

from firmlab.catalog import ESTIMATORS, MODELS
from firmlab.cli import estimating, replicating, simulating, studies
from firmlab.data.file_format import FileFormat
from firmlab.montecarlo import built_in_studies

RECORD = Path(__file__).with_name("released_interface.json")
PACKAGES = ("data", "estimators", "models", "montecarlo", "reporting")
COMMANDS = (*studies.COMMANDS, simulating.simulate, estimating.estimate, replicating.replicate)


def arguments(thing):
    if isinstance(thing, type) and issubclass(thing, Exception):
        return []
    return list(inspect.signature(thing.__init__ if isinstance(thing, type) else thing).parameters)


def interface():
    found = {"models": MODELS, "estimators": ESTIMATORS, "studies": built_in_studies()}
    found |= {f"firmlab {command.__name__}": arguments(command) for command in COMMANDS}
    found["reading a file"] = arguments(FileFormat)
    for package in ("firmlab", *(f"firmlab.{name}" for name in PACKAGES)):
        module = importlib.import_module(package)
        found |= {f"{package}.{name}": arguments(getattr(module, name)) for name in module.__all__}
    return {key: set(names) - {"self", "args", "kwargs"} for key, names in found.items()}


def released():
    return {key: set(names.split()) for key, names in json.loads(RECORD.read_text()).items()}


def test_no_released_name_is_lost():
    now = interface()
    assert released().keys() <= now.keys()
    assert {key: names - now[key] for key, names in released().items() if names - now[key]} == {}


if __name__ == "__main__":
    before, now = released(), interface()
    merged = {key: before.get(key, set()) | now.get(key, set()) for key in sorted({*before, *now})}
    lines = {key: " ".join(sorted(names)) for key, names in merged.items()}
    RECORD.write_text(json.dumps(lines, indent=1) + "\n")
