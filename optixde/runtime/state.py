"""The fields at one moment. They stay on the device until someone asks for them on the host."""

from collections.abc import Iterator, Mapping

import numpy as np

from optixde.backends import Vector, Vectors


class State(Mapping[str, np.ndarray]):
    def __init__(self, vectors: Vectors, fields: Mapping[str, Vector]) -> None:
        self._vectors, self._on_host = vectors, dict[str, np.ndarray]()
        self.resident = {name: vectors.put(values) for name, values in fields.items()}
        if vectors.is_host:
            for values in self.resident.values():
                values.flags.writeable = False

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._on_host:
            self._on_host[name] = values = self._vectors.get(self.resident[name])
            values.flags.writeable = False  # diagnostics see the arrays that a checkpoint saves
        return self._on_host[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.resident)

    def __len__(self) -> int:
        return len(self.resident)
