"""A disk cache of machine code that cannot go stale."""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import re
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

_KERNELS = Path(__file__).parents[1]
_IMPORT = re.compile(r"^(?:from|import) fastrwa\.kernels([\w.]*)(?: import (\([^)]*\)|[\w, ]+))?", re.MULTILINE)

# Numba's settings that change the machine code but not its own description of the target.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "DEBUG_NRT")
_DIGEST_BYTES = 32
# The fingerprint of each module as it was imported, which is the code that this process runs.
_imported: dict[Path, bytes] = {}
# The symbol of each routine that is ready to be called, and how to ready it again: module, name and argument types.
routines: dict[str, tuple[str, str, tuple]] = {}


def _fingerprint(path: Path) -> bytes:
    """A hash of a module and of every kernel module that it imports, directly or not.

    Numba looks only at the file of the function itself, so it would miss an edit to a callee. The hash is
    taken on import: after an upgrade, a process that is still running must not file old code under the new name.
    """
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module, names in _IMPORT.findall(source.decode(errors="replace")):
        place = _KERNELS.joinpath(*module.split("."))
        members = [entry.split()[0] for entry in names.strip("()").split(",") if entry.strip()]
        for imported in [place / name for name in members] if place.is_dir() else [place]:
            imported = imported.with_suffix(".py")
            digest.update(_imported.get(imported) or _fingerprint(imported))
    _imported[path] = digest.digest()
    return _imported[path]


def _private_temporary_folder() -> Path | None:
    """A folder that no other user can write to, since cached code is executed."""
    try:
        owner = os.getuid() if hasattr(os, "getuid") else None
        folder = Path(tempfile.gettempdir()) / f"fastrwa-{owner}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    trusted = owner is None or (status.st_uid == owner and not status.st_mode & 0o022)
    return folder if trusted and stat.S_ISDIR(status.st_mode) else None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _preferred_folders() -> list[Path]:
    chosen = os.environ.get("FASTRWA_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(os.path.expanduser(chosen)).absolute() / "fastrwa"]
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [
        _KERNELS / "__pycache__",
        *([user / "fastrwa"] if user.is_absolute() and os.path.isdir(user.parent) else []),
    ]


@functools.cache
def cache_folder() -> Path | None:
    """Where newly compiled kernels are saved, or None if nowhere can be written."""
    for folder in _preferred_folders():
        if _writable(folder):
            return folder
    return _private_temporary_folder()


def _serializer() -> Any:
    """Numba's own conversion of machine code to and from bytes. Its constructor would demand a writable folder."""
    kind = importlib.import_module("numba.core.caching").CompileResultCacheImpl
    return kind.__new__(kind)


class Cache:
    """One file per function, signature, processor and source fingerprint.

    Files are replaced atomically and there is no index, so processes that compile at once cannot
    confuse each other. A read-only folder is still read.

    This stands in for a private class of Numba's and uses another. Whatever fails here, because they have changed
    or because the disk is full, costs a compilation and nothing else.
    """

    def __init__(self, function: Callable[..., Any], has_python_entry: bool = True) -> None:
        source = Path(function.__code__.co_filename)
        self._label = f"{source.stem}.{function.__name__}"
        self._identity = (
            function.__qualname__,
            function.__code__.co_firstlineno,
            has_python_entry,
            _fingerprint(source),
        )

    @property
    def cache_path(self) -> str:
        return str(cache_folder())

    def load_overload(self, *arguments: Any, **keywords: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._load(*arguments, **keywords)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(*arguments, **keywords)

    def __getattr__(self, name: str) -> Callable[..., None]:
        """Any other request, such as to flush, needs nothing done: nothing is held in memory."""
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *arguments, **keywords: None

    def _name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
        arguments = numba.core.sigutils.normalize_signature(signature)[0]
        key = repr((str(arguments), codegen.magic_tuple(), versions, settings, self._identity))
        return f"{self._label}.{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

    def _load(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._name(sig, target_context.codegen())
        for folder in filter(None, [*_preferred_folders(), cache_folder()]):
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
            if hashlib.sha256(payload).digest() == digest:  # damaged machine code would still unpickle
                needed, code = pickle.loads(payload)
                for module, routine, arguments in needed:
                    getattr(importlib.import_module(module), routine).ready(arguments)
                return _serializer().rebuild(target_context, pickle.loads(code))
        return None

    def _save(self, sig: Any, data: Any) -> None:
        folder = cache_folder()
        if folder is None or data.library.has_dynamic_globals:
            return
        name = self._name(sig, data.codegen)
        partial = folder / f"{name}.{os.urandom(6).hex()}"
        code = numba.core.serialize.dumps(_serializer().reduce(data))
        payload = pickle.dumps(([recipe for symbol, recipe in routines.items() if symbol.encode() in code], code))
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(folder / name)
        finally:
            partial.unlink(missing_ok=True)
