"""A command's help on one screen, with the rest behind --help-all."""

from typing import Any

from typer.core import TyperCommand

# What most people need, in few words.
_COMMON = {
    "out": "The folder to write to.",
    "horizon": "Days, weeks or months ahead.",
    "periods": "The latest days, weeks or months to judge.",
    "false_alerts": "How often a usual count may raise an alert.",
    "disease": "influenza, covid-19, rsv, measles, and more.",
    "model": "auto (the default), curves, seir, renewal, …",
    "signal": "Such as cases, deaths, or the header of a rate.",
    "denominator": "A column to divide by, for a share.",
    "region": "A region to keep. Repeat it for several.",
    "since": "Leave out earlier dates (YYYY-MM-DD).",
    "until": "Leave out later dates.",
    "weekly": "Sum the counts by whole weeks.",
    "kind": "new or cumulative, if the file does not say.",
    "late_by": "The days until a case is reported.",
    "above": "A threshold, for the chance of passing it.",
    "previous": "An earlier run's folder, to see what changed.",
    "config": "Flags from a file, such as a run's config.toml.",
    "seed": "The same seed gives the same numbers.",
    "csv": "Print the counts as they were read.",
}


class ShortHelp(TyperCommand):
    """A command whose --help lists only the common flags, and whose --help-all lists them all."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, or print the help of every flag and exit if --help-all is given."""
        if "--help-all" in args:
            super().format_help(ctx, formatter := ctx.make_formatter())
            print(formatter.getvalue(), end="")
            ctx.exit()
        return super().parse_args(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the short help: the usage, the command's description and the common flags."""
        flags = {flag.name: flag for flag in self.params}
        rows = [
            (f"{flags[name].opts[0]} {flags[name].metavar or ''}", text)
            for name, text in _COMMON.items()
            if name in flags
        ]
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        with formatter.section("Common flags"):
            formatter.write_dl([*rows, ("--help-all", "Show every flag.")])
