"""The answers, as OpenAPI describes them to a caller's code generator."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

Tray = Literal["flagged", "false_alarms", "defects", "passed"]  # the folders of a product's kept photos
Verdict = Literal["good", "defective"]
NAME_LENGTH = 200


class Checkpoint(BaseModel):
    file: str
    sha256: str = Field(description="Of the file, as sha256sum gives it.")
    modified: datetime


class Region(BaseModel):
    """One defect, in the pixels of the upright photo."""

    x: int
    y: int
    width: int
    height: int
    area: int = Field(description="The pixels of the region itself, not of its box.")
    peak: float = Field(description="Its highest value in the heat map.")
    kind: str | None = Field(default=None, description="That of the taught defects which it resembles, if any.")


class Result(BaseModel):
    verdict: Verdict
    score: float = Field(description="From 0 to 1.")
    threshold: float = Field(description="On the scale of the score.")
    raw_score: float = Field(description="The distance behind the score, not clipped.")
    regions: list[Region] = Field(description="The defects, worst first.")
    reason: str | None = Field(description="Set if the frame as a whole is unlike the training photos.")
    drift: str | None = Field(description="Set while recent photos have moved away from the calibration's.")
    model: str
    checkpoint: Checkpoint = Field(description="The one that judged this photo.")
    id: str = Field(description="The time in UTC and a random tail. It names the photo if that is kept.")
    part: str | None = Field(default=None, description="As the request gave it.")
    recorded: bool = Field(default=False, description="Whether this result was on the disk before it was answered.")
    kept: bool = Field(description="Whether the photo was. Newer ones may push it out.")
    heat_map: str | None = Field(description="On request: base64 of a grey PNG of the photo's size. 255 stands for 1.")


class Entry(BaseModel):
    """A result in the record, and on MQTT. One that was made from an older server's photo lacks the checkpoint."""

    id: str
    time: datetime
    product: str
    part: str | None
    verdict: Verdict
    score: float
    threshold: float | None = None
    raw_score: float | None = None
    kind: str | None = Field(default=None, description="That of the worst region which has one.")
    operator: Literal["false_alarm", "defect"] | None = Field(default=None, description="The operator's word.")
    operator_kind: str | None = None
    checkpoint: str | None = Field(default=None, description="The SHA-256 of the one that judged the photo.")
    reason: str | None = None
    drift: str | None = None
    regions: list[Region] = []


class Found(Entry):
    kept: bool = Field(description="Whether its photo is still there.")


class Search(BaseModel, extra="forbid"):
    part: str | None = Field(default=None, description="Its whole name.")
    product: str | None = None
    verdict: Verdict | None = None
    since: datetime | None = Field(default=None, description="ISO 8601. A time without a zone is in UTC.")
    until: datetime | None = Field(default=None, description="The first moment that is left out.")
    before: str | None = Field(default=None, description="The `next` of the previous page.")
    limit: int | None = Field(default=None, ge=1, le=1000, description="By default 100, and for CSV all.")
    format: Literal["json", "csv"] = "json"


class Results(BaseModel):
    results: list[Found] = Field(description="Newest first.")
    next: str | None = Field(description="Give it as `before` for the next page. It is null on the last.")


class Hour(BaseModel):
    hour: datetime
    inspected: int
    rejected: int
    false_alarms: int = Field(description="Rejected, and good by the operator's word.")
    missed: int = Field(description="Passed, and defective by the operator's word.")


class Yield(BaseModel):
    hours: list[Hour] = Field(description="Those with any part, newest first.")
    kinds: dict[str, int] = Field(
        description="Defective parts, by the operator's word if any. No kind is the empty one."
    )


class Model(BaseModel):
    name: str
    checkpoint: Checkpoint | None = Field(description="The one that serves, if any does.")
    problem: str | None = Field(description="Why the file that is now in the folder does not serve.")
    threshold: float | None = None
    drift: str | None = None
    watches_drift: bool = Field(default=False, description="An older checkpoint needs calibrating for it.")
    inspected: int = Field(default=0, description="Since the server started, or with --keep since the record began.")
    rejected: int = 0


class Refusal(BaseModel):
    detail: str = Field(description="The cause and the cure.")
