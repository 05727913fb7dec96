"""The flags of a forecast for a hub."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from bayesepi.cli.model_flags import flag
from bayesepi.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from bayesepi.output.hub.submission import Submission

_HUB = "A forecast hub"


@dataclass(frozen=True, kw_only=True)
class HubFlags:
    """The flags for a hub's submission as the user gave them. None means not given."""

    tasks: str | None = flag(
        _HUB, "Also write a model-output file for this tasks.json.", metavar="FILE"
    )
    model_id: str | None = flag(
        _HUB, "For the file's name. By default bayesepi-forecast.", metavar="TEAM-MODEL"
    )
    target: str | None = flag(_HUB, "The target, if the hub has several; or all.")
    reference_date: str | None = flag(
        _HUB,
        "The round. By default, the next by the hub's calendar, or the first after the counts.",
        metavar="DATE",
    )
    output_type: list[str] | None = flag(
        _HUB, "quantile (the default), sample, mean or median. Repeat it for several.", many=True
    )
    first_horizon: int | None = flag(
        _HUB, "The hub's horizon for the first period after the counts, if it is asked for.", of=int
    )
    hub_format: str | None = flag(_HUB, "csv (the default) or parquet.")
    locations: str | None = flag(
        _HUB, "The hub's table of locations, for regions given by name.", metavar="FILE"
    )
    task_id: list[str] | None = flag(_HUB, "Another task ID, as age_group=65+.", many=True)

    def submissions(
        self, counts: "xr.Dataset", reference_date: str | None = None
    ) -> "list[Submission]":
        """Return a `Submission` for each target of these counts; none without --tasks."""
        if self.tasks is None:
            for name, value in vars(self).items():
                if value is not None:
                    raise InputError(
                        f"--{name.replace('_', '-')} is for a hub. Give its --tasks too."
                    )
            return []
        from bayesepi.output.hub.table import submissions

        return submissions(
            counts,
            self.tasks,
            target=self.target,
            reference_date=reference_date or self.reference_date,
            output_types=self.output_type or (),
            locations=self.locations,
            task_ids=dict(text.partition("=")[::2] for text in self.task_id or ()),
            first_horizon=self.first_horizon,
        )

    def file_name(self, submission: "Submission") -> str:
        """Return the name of the hub's model-output file."""
        return submission.file_name(self.model_id or "bayesepi-forecast", self.hub_format)
