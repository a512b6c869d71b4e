"""Writes the generated pages of docs/: `python -m tools.references`. A test fails when they are stale."""

import inspect
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import click

from biosoc_host.cli import main
from biosoc_host.driver import reference
from biosoc_host.emulator.options import Options
from firmware_protocol.profile import default_profile
from tools import python_reference

DOCS = Path(__file__).parents[1] / "docs"
_NOTICE = "<!-- Written by `python -m tools.references`. Do not edit. -->\n\n"


def _helps(command: click.Command, name: str, parent: click.Context | None = None) -> Iterator[str]:
    context = click.Context(
        command, parent, name, terminal_width=110, max_content_width=110, **command.context_settings
    )
    if parent:
        yield f"## {context.command_path}\n\n```text\n{command.get_help(context)}\n```\n"
    if isinstance(command, click.Group):
        for child in command.list_commands(context):
            if subcommand := command.get_command(context, child):
                yield from _helps(subcommand, child, context)


def commands() -> str:
    introduction = """
        # Commands

        Exit status is 0 when done, even with gaps, 1 for a failure, and 2 for wrong usage or input. Results go to
        standard output, and progress and messages to standard error. No command overwrites a file without `--force`.
    """
    return "\n".join((inspect.cleandoc(introduction) + "\n", *_helps(main, "biosoc")))


def emulator_keys() -> str:
    rows = []
    for key in fields(Options):
        default = int(key.default) if isinstance(key.default, bool) else key.default
        shown = (
            ""
            if default in (None, "")
            else f"`{default:.10g}`"
            if isinstance(default, float)
            else f"`{default}`"
        )
        rows.append(f"| `{key.name}` | {key.metadata['meaning']} | {shown} |")
    return "\n".join(("| Key | Meaning | Default |", "|---|---|---|", *rows))


def pages() -> dict[Path, str]:
    """What each page that is generated, wholly or from its notice on, should hold."""
    texts = {
        "commands.md": commands(),
        "python.md": python_reference.markdown(),
        "register-map.md": reference.markdown(default_profile()),
    }
    whole = {DOCS / "reference" / name: _NOTICE + text.rstrip() + "\n" for name, text in texts.items()}
    guide = DOCS / "guides" / "emulator.md"
    by_hand = guide.read_text("utf-8").partition(_NOTICE)[0]
    return whole | {guide: by_hand + _NOTICE + emulator_keys() + "\n"}


if __name__ == "__main__":
    for path, page in pages().items():
        path.write_text(page, encoding="utf-8")
