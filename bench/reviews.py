"""Texts that stand in for reviews, the businesses that they are of, and two pretrained models."""

import random
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics

import pyarrow as pa
import pyarrow.parquet as pq
from huggingface_hub import snapshot_download

from bench.flights import data_folder

BUSINESSES = 50
CITIES = ["Ames", "Boise", "Chico"]
MODEL_FILES = ["*config.json", "modules.json", "model.safetensors", "tokenizer.json", "vocab.txt"]


@dataclass(frozen=True)
class TextModel:
    name: str
    classifies: bool
    most_tokens: int

    def folder(self) -> Path:
        """Downloaded once, into Hugging Face's own cache."""
        return Path(snapshot_download(self.name, allow_patterns=MODEL_FILES))


SENTIMENT = TextModel("distilbert/distilbert-base-uncased-finetuned-sst-2-english", classifies=True, most_tokens=512)
EMBED = TextModel("sentence-transformers/all-MiniLM-L6-v2", classifies=False, most_tokens=256)


def paragraphs() -> list[str]:
    """The prose of the Python language reference, which comes with Python, shuffled."""
    blocks = {" ".join(block.split()) for topic in topics.values() for block in topic.split("\n\n")}
    prose = sorted(block for block in blocks if 40 < len(block) < 900 and block[0].isupper() and block.endswith("."))
    random.Random(1).shuffle(prose)
    return prose


def write(name: str, **columns: list[int] | list[str]) -> Path:
    path = data_folder() / f"{name}.parquet"
    pq.write_table(pa.table(columns), path)
    return path


def tables(count: int) -> dict[str, Path]:
    """No two reviews are alike. There are fewer than asked for if the prose runs out."""
    draw, bodies = random.Random(1), paragraphs()[:count]
    reviews = write(
        "reviews",
        id=list(range(len(bodies))),
        business_id=draw.choices(range(BUSINESSES), k=len(bodies)),
        stars=draw.choices(range(1, 6), k=len(bodies)),
        body=bodies,
    )
    cities = [CITIES[number % len(CITIES)] for number in range(BUSINESSES)]
    businesses = write("businesses", business_id=list(range(BUSINESSES)), city=cities)
    return {"reviews": reviews, "businesses": businesses}
