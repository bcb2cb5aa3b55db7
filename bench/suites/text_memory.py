"""Peak memory of loading a text model and scoring a file, and of scoring one ten times as long."""

import random

from bench import machine, page, reviews
from bench.contenders import tenrel
from bench.measure import check
from bench.reviews import EMBED, SENTIMENT, TextModel
from bench.settings import Settings
from bench.sql import quoted

ALLOWANCE_BYTES = 300e6


def texts(count: int) -> list[str]:
    """Four words each, which keeps the suite quick; but one in 250 is longer than either model reads."""
    draw, words = random.Random(1), " ".join(reviews.paragraphs()).split()
    return [" ".join(draw.choices(words, k=4 if number % 250 else 20_000)) for number in range(count)]


def score(model: TextModel, count: int, threads: int) -> list[str]:
    folder, file = model.folder(), reviews.write("texts", body=texts(count))
    value = "m(body).score" if model.classifies else "m(body)[1]"
    with tenrel.shell(threads, {}, {"m": folder}) as shell:
        loaded = shell.peak_bytes()
        answer = shell.sql(f"SELECT count(*) AS n FROM {quoted(file)} WHERE abs({value}) <= 1")
        peak = shell.peak_bytes()
    check("Tenrel", answer, [[count]], 0)
    weights = (folder / "model.safetensors").stat().st_size
    sizes = [weights, loaded, peak, 2 * weights + ALLOWANCE_BYTES]
    return [model.name.partition("/")[2], f"{count:,}", *(f"{size / 1e6:,.0f} MB" for size in sizes)]


def run(settings: Settings) -> str:
    counts = [settings.texts, 10 * settings.texts]
    rows = [score(model, count, settings.threads) for model in (SENTIMENT, EMBED) for count in counts]
    header = ["Model", "Rows", "Weights", "Peak of loading", "Peak of scoring", "Twice the weights + 300 MB"]
    return f"{page.table(header, rows)}\n\n{machine.conditions(settings.threads)}"
