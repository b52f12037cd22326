"""The answers, as OpenAPI describes them to a caller's code generator."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, Field

Tray = Literal["flagged", "false_alarms", "defects"]  # the folders of a product's kept photos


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
    verdict: Literal["good", "defective"]
    score: float = Field(description="From 0 to 1.")
    threshold: float = Field(description="On the scale of the score.")
    raw_score: float = Field(description="The distance behind the score, not clipped.")
    regions: list[Region] = Field(description="The defects, worst first.")
    reason: str | None = Field(description="Set if the frame as a whole is unlike the training photos.")
    drift: str | None = Field(description="Set while recent photos have moved away from the calibration's.")
    model: str
    checkpoint: Checkpoint = Field(description="The one that judged this photo.")
    id: str = Field(description="The time in UTC and a random tail. It names the photo if that is kept.")
    kept: bool
    heat_map: str | None = Field(description="On request: base64 of a grey PNG of the photo's size. 255 stands for 1.")


class Model(BaseModel):
    name: str
    checkpoint: Checkpoint | None = Field(description="The one that serves, if any does.")
    problem: str | None = Field(description="Why the file that is now in the folder does not serve.")
    threshold: float | None = None
    drift: str | None = None
    watches_drift: bool = Field(default=False, description="An older checkpoint needs calibrating for it.")
    inspected: int = Field(default=0, description="Since the server started.")
    rejected: int = 0


class Refusal(BaseModel):
    detail: str = Field(description="The cause and the cure.")
