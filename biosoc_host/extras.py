"""Optional dependencies."""

import importlib

from biosoc_host.errors import MissingExtraError


def require(module: str, extra: str) -> None:
    """Import `module`, or raise `MissingExtraError` with the cause and the command that installs `extra`."""
    install = f'in the biosoc folder, run pip install ".[{extra}]"'
    try:
        importlib.import_module(module)
    except Exception as error:  # A broken package can raise anything: pylsl a RuntimeError without liblsl.
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise MissingExtraError(f"this needs {module}, which is not installed: {install}") from error
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise MissingExtraError(
            f"this needs {module}, which is installed but fails to import ({cause}): "
            f"repair it, or {install} in a new environment"
        ) from error
