"""A backend for any library that follows the array API standard, on one of its devices."""

from collections.abc import Sequence
from typing import Any

from optixde.backends import device_transforms, eager_kernels
from optixde.backends.base import Op
from optixde.backends.device_arrays import DeviceArrays
from optixde.backends.device_vectors import DeviceVectors
from optixde.backends.tracing import Kernel
from optixde.backends.vectors import Array


class DeviceBackend(DeviceArrays):
    def __init__(self, name: str, xp: Any, device: Any, precision: str) -> None:
        super().__init__(name, xp, device, precision)
        self.vectors = DeviceVectors(self)

    def transform(
        self, kind: str, source: Array, target: Array, axes: tuple[int, ...], normalise: bool
    ) -> Op:
        function = device_transforms.plan(self, kind, source, target, axes, normalise)
        return lambda: self.assign(target, function(source))

    def bind(self, kernel: Kernel, targets: Sequence[Array], sources: Sequence[Array]) -> Op:
        return eager_kernels.bind(self, kernel, targets, sources)
