"""Sentence embeddings: short sentences from the docstrings of the installed packages, through all-MiniLM-L6-v2.

    python benchmarks/ann/sentences.py FOLDER [--count 100000]

No sentence comes twice, and the queries are drawn from the same ones as the base.
"""

import argparse
import random
import re
import sysconfig
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

from ttpc.storage import atomic_path
from ttpc.support.blocks import groups
from ttpc.support.progress import progress_bar

MODEL, QUERIES = "sentence-transformers/all-MiniLM-L6-v2", 2000
_DOCSTRING = re.compile(r'"""(.*?)"""', re.DOTALL)
_PROSE = re.compile(r"[A-Z][a-z]*(?:,? [A-Za-z0-9'-]+){3,15}\.?")  # 4 to 16 words, and no code


def sentences(count: int) -> list[str]:
    found = {}
    for file in sorted(Path(sysconfig.get_path("purelib")).rglob("*.py")):
        for text in _DOCSTRING.findall(file.read_text(errors="replace")):
            for piece in re.split(r"(?<=[.:])\s|\n\s*\n|\n(?=\s*[A-Z])", text):
                if _PROSE.fullmatch(piece := " ".join(piece.split())):
                    found[piece.lower().rstrip(".")] = piece
    if len(found) < count:
        raise SystemExit(f"The installed packages have only {len(found):,} such sentences. Lower --count.")
    return random.Random(0).sample(list(found.values()), count)


@torch.no_grad()
def embed(texts: list[str]) -> np.ndarray:
    """The mean token at unit length. A batch has sentences of one length, so nothing is padded."""
    tokens = AutoTokenizer.from_pretrained(MODEL)(texts)["input_ids"]
    model = AutoModel.from_pretrained(MODEL, attn_implementation="eager").eval().bfloat16()
    vectors, lengths = torch.empty(len(texts), model.config.hidden_size), torch.tensor(list(map(len, tokens)))
    with progress_bar("Embedding", len(texts)) as advance:
        for rows in (rows for same in groups(lengths, 1) if len(same) for rows in same.split(64)):
            vectors[rows] = model(torch.tensor([tokens[row] for row in rows])).last_hidden_state.float().mean(1)
            advance(len(rows))
    return torch.nn.functional.normalize(vectors).numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=100_000)
    args = parser.parse_args()
    vectors = embed(sentences(args.count + QUERIES))
    for name, part in {"queries.npy": vectors[:QUERIES], "base.npy": vectors[QUERIES:]}.items():
        with atomic_path(args.folder / name) as scratch:
            np.save(scratch, part)
