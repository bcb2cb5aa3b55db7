"""Classifying and embedding text, beside PyTorch and ONNX Runtime."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from bench import machine, reviews
from bench.contenders import onnx_runtime, polars, tenrel, transformers
from bench.contenders.transformers import Scorer
from bench.measure import Rows, comparison, measure
from bench.reviews import CITIES, EMBED, SENTIMENT, TextModel
from bench.settings import Settings

TOLERANCE = 1e-4
# Runs take seconds each.
ENOUGH = [(3, 0), (2, 8)]
PEERS = {"PyTorch": transformers.pytorch, "ONNX Runtime": transformers.onnx_runtime}

Frames = Mapping[str, pl.DataFrame]


@dataclass(frozen=True)
class Race:
    title: str
    model: TextModel
    query: str
    in_polars: Callable[[Frames, Scorer], Rows]


def mean_sentiment(frames: Frames, score: Scorer) -> Rows:
    scored = frames["reviews"].with_columns(positive=score(frames["reviews"]["body"].to_list())[:, 1])
    return list(scored.group_by("stars").agg(pl.mean("positive")).sort("stars").rows())


def embeddings(frames: Frames, score: Scorer) -> Rows:
    vectors = score(frames["reviews"]["body"].to_list())
    return list(frames["reviews"].select("id", first=vectors[:, 0], last=vectors[:, -1]).sort("id").rows())


def sentiment_by_stars(frames: Frames, score: Scorer) -> Rows:
    joined = frames["reviews"].join(frames["businesses"].filter(city=CITIES[0]), on="business_id")
    labels = [("NEGATIVE", "POSITIVE")[label] for label in score(joined["body"].to_list()).argmax(axis=1)]
    return list(joined.with_columns(label=pl.Series(labels)).group_by("stars", "label").len().sort(pl.all()).rows())


RACES = [
    Race(
        "Sentiment",
        SENTIMENT,
        "SELECT stars, avg(m(body).probabilities[2]) AS positive FROM reviews GROUP BY stars ORDER BY stars",
        mean_sentiment,
    ),
    Race(
        "Embedding",
        EMBED,
        "SELECT id, e[1] AS first, e[384] AS last FROM (SELECT id, m(body) AS e FROM reviews) ORDER BY id",
        embeddings,
    ),
    Race(
        "Sentiment by stars, after a join",
        SENTIMENT,
        "SELECT stars, m(body).label AS label, count(*) AS n FROM reviews JOIN businesses USING (business_id) "
        f"WHERE city = '{CITIES[0]}' GROUP BY 1, 2 ORDER BY 1, 2",
        sentiment_by_stars,
    ),
]


def compete(race: Race, tables: Mapping[str, Path], frames: Frames, threads: int) -> str:
    with tenrel.shell(threads, tables, {"m": race.model.folder()}) as shell:
        timings = [measure("Tenrel", partial(shell.sql, race.query), TOLERANCE, enough=ENOUGH)]
    for name, load in PEERS.items():
        job = partial(race.in_polars, frames, transformers.scorer(race.model, load(race.model, threads)))
        timings.append(measure(name, job, TOLERANCE, timings[0].answer, ENOUGH))
    return f"{race.title}, {len(frames['reviews']):,} reviews:\n\n{comparison(timings, timings[0])}"


def run(settings: Settings) -> str:
    tables = reviews.tables(settings.texts)
    frames = {name: pl.read_parquet(file) for name, file in tables.items()}
    parts = [compete(race, tables, frames, settings.threads) for race in RACES]
    versions = [*transformers.VERSIONS, onnx_runtime.VERSION, polars.version()]
    return "\n\n".join([*parts, machine.conditions(settings.threads, versions)])
