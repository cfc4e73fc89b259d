"""Names for programs that mean the same in every process.

A key is a digest of all that a program depends on. Code is known by name only where the key also
covers its text, which is so for this package, JAX, NumPy and Python. Anything else, such as a
user's class, callback or primitive, raises `Unnameable`, and its program stays off the disk.
"""

import dataclasses
import enum
import functools
import hashlib
import logging
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pdncg_jax import _compat

OWN = ("pdncg_jax",)
_LIBRARIES = ("jax", "jaxlib", "numpy", "ml_dtypes", "builtins")
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range)
_PRIMITIVE_HOMES = ("jax._src.lax.", "jax._src.ad_util", "jax.experimental.sparse.", "pdncg_jax.")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS", "NPROC", "PJRT_NPROC")
_PROCESSOR_FIELDS = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU ", "isa")
_log = logging.getLogger("pdncg_jax.cache")


class Unnameable(Exception):
    """A value whose meaning another process could not be sure to share."""


class Key:
    """The digest of a value in this environment, with the digest of each of the value's parts."""

    def __init__(self, value: Any) -> None:
        self.parts: dict[bytes, Any] = {}
        self._seen: dict[int, tuple[bytes, Any]] = {}  # Holding a part keeps its id its own.
        self.name = self._digest((_installation(), _settings(), value)).hex()

    def digest_of(self, part: Any) -> bytes | None:
        """The digest of this very object, if it is a part of the value."""
        return self._seen[id(part)][0] if id(part) in self._seen else None

    def _digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            label, contents = _take_apart(value)
            pieces = [self._digest(part) for part in contents]
            if isinstance(value, set | frozenset):
                pieces.sort()
            digest = hashlib.sha256(b"".join([b"\0", self._digest(label), *pieces])).digest()
            self._seen[id(value)] = digest, value
            self.parts[digest] = value
        return self._seen[id(value)][0]


def _take_apart(value: Any) -> tuple[str, Any]:
    """A label for the kind of value, and the parts that tell it from others of its kind."""
    kind = type(value)
    if name := _importable_name(value):
        return "name", [name]
    if kind in (tuple, list, set, frozenset):
        return kind.__name__, value
    if kind is dict:
        return "dict", value.items()
    if isinstance(value, tuple) and hasattr(kind, "_fields"):
        return "record", [kind, *value]
    if isinstance(value, enum.Enum):
        return "member", [kind, value.name]
    if isinstance(value, np.dtype):
        return "dtype", [str(value)]
    if (kind is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        return kind.__name__, [value.dtype, value.shape, value.tobytes()]
    if kind is jax.tree_util.PyTreeDef:
        return "tree", [value.node_data(), *value.children()]
    if kind is functools.partial:
        return "partial", [value.func, value.args, value.keywords]
    if kind is types.FunctionType and _package(value.__globals__.get("__name__")) in OWN:
        code, cells = value.__code__, [cell.cell_contents for cell in value.__closure__ or ()]
        place = value.__globals__["__name__"], code.co_qualname, repr(list(code.co_positions()))
        return "function", [place, cells, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, _compat.Primitive) and _is_built_in(value):
        return "primitive", [value.name]
    if (contents := _compat.contents(value)) is not None:
        return kind.__name__, contents
    if dataclasses.is_dataclass(kind) and _package(kind.__module__) in OWN:
        # A field that equality ignores is one on which `jit` already trusts programs not to depend.
        by_identity = kind.__eq__ is object.__eq__
        fields = [field.name for field in dataclasses.fields(value) if field.compare or by_identity]
        return "instance", [kind, *(getattr(value, field) for field in fields)]
    raise Unnameable(kind)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _importable_name(value: Any) -> str | None:
    """The name of a class or function that code covered by the key defines once and for all."""
    if value is type(None):
        return "NoneType"
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not isinstance(name, str) or _package(module) not in OWN + _LIBRARIES:
        return None
    found: Any = sys.modules.get(str(module))
    for word in name.split("."):
        found = getattr(found, word, None)
    return f"{module}:{name}" if found is value else None


@functools.lru_cache(maxsize=256)
def _is_built_in(primitive: Any) -> bool:
    homes = [
        module for name, module in sys.modules.copy().items() if name.startswith(_PRIMITIVE_HOMES)
    ]
    return any(each is primitive for module in homes for each in list(vars(module).values()))


def _settings() -> str:
    """The options of JAX and XLA now in force, but for those of JAX's own cache and log."""
    options = sorted(jax.config.values.items())
    kept = [item for item in options if "cache" not in item[0] and "_log" not in item[0]]
    # The variables count beside XLA's own account: `jit_for_cpu` and the back ends read them.
    variables = [os.environ.get(name) for name in _VARIABLES]
    return repr([kept, _compat.trace_settings(), _compat.xla_options(), variables])


@functools.cache
def _installation() -> str:
    """The code and the machine."""
    if _SOURCE is None:
        raise Unnameable("The package's source could not be read.")
    from importlib.metadata import version

    versions = [version(name) for name in ("optax", "chex")]
    versions += [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")]
    device = jax.local_devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    hardware = _processor(), cores, device.id, device.device_kind, device.client.platform_version
    return repr([_SOURCE, versions, sys.version, sys.flags.optimize, hardware])


def _processor() -> list[str]:
    """The model and the instruction sets or, where the system does not list them, the host."""
    try:
        with open("/proc/cpuinfo") as details:
            lines = {line for line in details if line.startswith(_PROCESSOR_FIELDS)}
    except OSError as error:
        _log.debug("Programs are kept for this host alone: %r", error)
        lines = set()
    return [platform.machine(), *(sorted(lines) or platform.uname()[:4])]


def _source() -> str | None:
    """A digest of the package's files, or None if they cannot be read."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    try:
        files = sorted(root.rglob("*.py"))
        for file in files:
            text = file.read_bytes()
            digest.update(f"{file.relative_to(root)} {len(text)} ".encode() + text)
    except OSError as error:
        _log.debug("The package's source cannot be read: %r", error)
        return None
    return digest.hexdigest() if files else None


def source_is_unchanged() -> bool:
    """Whether the files are still those that were there when the package was imported."""
    return _source() == _SOURCE


_SOURCE = _source()
