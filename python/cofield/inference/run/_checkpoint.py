"""The checkpoint file: a run's set-up, then its segments, appended one by one.

After the signature, each record is its length (8 bytes), its CRC-32 (4 bytes), both little-endian, and an
.npz archive whose entry "json" holds everything but the arrays. A record cut short by a crash is dropped.
"""

import io
import json
import math
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from cofield.inference.mcmc._dynamics import Dynamics
from cofield.inference.mcmc._hops import Hop
from cofield.inference.mcmc._proposal import Proposal
from cofield.inference.mcmc._tuning import Move, Tuning
from cofield.inference.problem._expansion import Expansion
from cofield.inference.run._chain import ChainState, Segment

_SIGNATURES, _HEADER = (b"cofield checkpoint 1\n", b"cofield checkpoint 2\n"), struct.Struct("<QI")
_PROPOSAL, _POSITION = ("centre", "scale", "parameters", "df", "spread"), ("u", "auxiliary")
_MODES = "mode_centres", "mode_roots"
Record = tuple[dict[str, Any], dict[str, Any]]


def _encode(facts: dict[str, Any], arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, json=np.array(json.dumps(facts)), **arrays)
    body = buffer.getvalue()
    return _HEADER.pack(len(body), zlib.crc32(body)) + body


def _encode_segment(chain: int, segment: Segment) -> bytes:
    state = segment.state
    facts = {"chain": chain, "done": state.done, "generator": state.generator, "names": list(segment.draws)}
    arrays = {f"draws{k}": values for k, values in enumerate(segment.draws.values())}
    return _encode(facts, arrays | {key: getattr(state, key) for key in _POSITION})


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.parent.is_dir():
            raise ValueError(f"the checkpoint's folder {self.path.parent} does not exist")
        self.exists = self.path.exists() and self.path.stat().st_size > 0

    def _records(self) -> Iterator[Record]:
        with self.path.open("r+b") as file:
            if file.read(len(_SIGNATURES[0])) not in _SIGNATURES:
                raise ValueError(
                    f"{self.path} is not a checkpoint that this version reads; choose another path"
                )
            size = self.path.stat().st_size
            while (start := file.tell()) < size:
                length, checksum = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\xff"))
                if length > size or zlib.crc32(body := file.read(length)) != checksum or not length:
                    file.truncate(start)
                    return
                arrays = dict(np.load(io.BytesIO(body), allow_pickle=False))
                yield json.loads(arrays.pop("json").item()), arrays

    @property
    def is_format_1(self) -> bool:
        with self.path.open("rb") as file:
            return file.readline(len(_SIGNATURES[0])) == _SIGNATURES[0]

    def begin(self, settings: dict[str, Any], tuning: Tuning, segments: Sequence[Segment] = ()) -> None:
        """Replaces the file, all at once. `segments` has the draws that each chain starts with."""
        arrays = {"origin": tuning.origin, **(asdict(tuning.expansion) if tuning.expansion else {})}
        for k, move in enumerate(tuning.moves):
            arrays |= {f"{key}{k}": getattr(move.proposal, key) for key in _PROPOSAL}
        for k, hop in enumerate(tuning.hops):
            arrays |= {f"hop_{key}{k}": value for key, value in asdict(hop).items() if value is not None}
        moves = [(move.start, move.stop, move.persistence, move.singles) for move in tuning.moves]
        facts = {
            "settings": settings,
            "moves": moves,
            "cost": tuning.cost,
            "following": tuning.following,
            "trusting": tuning.trusting,
            "hops": len(tuning.hops),
            "steps": (tuning.leapfrog_steps, tuning.sweeps_per_draw),
        }
        if tuning.dynamics is not None:
            entries = asdict(tuning.dynamics).items()
            facts["dynamics"] = {key: value for key, value in entries if not isinstance(value, np.ndarray)}
            arrays |= {f"dynamics.{key}": value for key, value in entries if isinstance(value, np.ndarray)}
        if tuning.modes:
            arrays |= zip(_MODES, map(np.array, zip(*tuning.modes, strict=True)), strict=True)
        partial = self.path.with_name(self.path.name + ".partial")
        with partial.open("wb") as file:
            file.write(_SIGNATURES[-1] + _encode(facts, arrays))
            file.writelines(starmap(_encode_segment, enumerate(segments)))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(self.path)

    def append(self, chain: int, segment: Segment) -> None:
        with self.path.open("ab") as file:
            file.write(_encode_segment(chain, segment))

    def setup(self) -> tuple[dict[str, Any], Tuning]:
        """The settings and tuning that `begin` wrote."""
        if (record := next(self._records(), None)) is None:
            raise ValueError(f"the checkpoint {self.path} is damaged; delete it to start again")
        facts, arrays = record
        moves = tuple(
            Move(start, stop, Proposal(*(arrays[f"{key}{k}"][()] for key in _PROPOSAL)), *rest)
            for k, (start, stop, *rest) in enumerate(facts["moves"])
        )
        expansion = Expansion(arrays["mean"], arrays["sd"]) if "mean" in arrays else None
        matrices = {
            key.removeprefix("dynamics."): value
            for key, value in arrays.items()
            if key.startswith("dynamics.")
        }
        dynamics = Dynamics(**facts["dynamics"], **matrices) if matrices else None
        modes = tuple(zip(*(arrays.get(key, ()) for key in _MODES), strict=True))
        tuning = Tuning(moves, expansion, arrays["origin"], *facts["steps"])
        return facts["settings"], replace(
            tuning,
            dynamics=dynamics,
            modes=modes,
            cost=facts.get("cost", math.inf),
            following=facts.get("following", False),
            trusting=facts.get("trusting", False),
            hops=tuple(
                Hop(
                    arrays[f"hop_index{k}"],
                    arrays[f"hop_points{k}"],
                    arrays.get(f"hop_ridge{k}"),
                    arrays.get(f"hop_bulk{k}"),
                )
                for k in range(facts.get("hops", 0))
            ),
        )

    def segments(self) -> Iterator[tuple[int, Segment]]:
        for facts, arrays in self._records():
            if "chain" in facts:
                state = ChainState(facts["generator"], facts["done"], *(arrays[key] for key in _POSITION))
                draws = {name: arrays[f"draws{k}"] for k, name in enumerate(facts["names"])}
                yield facts["chain"], Segment(state, draws)
