"""Starting or joining Ray, and how many tasks its nodes can hold."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from lobofit.errors import InputError
from pipeline.config.schema import Config
from pipeline.machine import cores

# A worker outlives its tasks, and CUDA reads its list of devices once. So all stay visible, and a task picks its own.
WORKER_ENVIRONMENT = {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
_FORWARDED = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION")  # no credentials


def loopback_ray() -> ModuleType:
    """Ray, set to touch no address but loopback.

    Left alone it asks a public DNS server for this machine's address, and its API server probes cloud metadata
    addresses. The second has no switch but a private method, which is why Ray's version is pinned.
    """
    os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0", **WORKER_ENVIRONMENT)
    ray = _import_ray()
    from ray._private import node, ray_constants

    ray_constants.ENABLE_RAY_CLUSTER = False  # in case Ray was imported before the variable was set
    node.Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
    return ray


def _import_ray() -> ModuleType:
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_ENABLE_UV_RUN_RUNTIME_ENV="0")
    import ray

    return ray


@contextmanager
def connected(config: Config) -> Iterator[None]:
    """Join the config's cluster, or start one here. A caller's own connection is used as it is."""
    address, cpus = config.cluster.address, config.resources.cpus
    ray = _import_ray() if address and not address.startswith(("127.", "localhost")) else loopback_ray()
    if ray.is_initialized():
        yield
        return
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address:
        forwarded = {name: os.environ[name] for name in _FORWARDED if name in os.environ}
        options |= {"address": address, "runtime_env": {"env_vars": WORKER_ENVIRONMENT | forwarded}}
    else:
        # With more CPUs than tasks, Ray would pass the work round more processes than need warm caches.
        options |= {"address": "local", "include_dashboard": False, "object_store_memory": 100 << 20}
        options |= {"num_cpus": config.workers * cpus} if config.workers and cpus <= cores() else {}
    try:
        ray.init(**options)
    except (ConnectionError, ValueError, RuntimeError) as error:
        raise InputError(
            f"cluster.address: Ray at {address or 'this machine'} cannot be used ({error}).", True
        ) from None
    try:
        yield
    finally:
        ray.shutdown()


@dataclass(frozen=True)
class Lane:
    """Tasks that ask for the same, and how many of them to keep going."""

    gpus: float
    slots: int


def request(config: Config, gpus: float) -> dict[str, Any]:
    return {"num_cpus": config.resources.cpus, "num_gpus": gpus, "memory": int(config.resources.memory_gb * 2**30)}


def lanes(config: Config, nodes: list[dict[str, float]]) -> list[Lane]:
    """One for the GPUs, then one for the CPUs that they leave. Empty if no node can take a task."""
    wanted, cuda = config.resources, config.device.startswith("cuda")
    gpus = wanted.gpus if wanted.gpus is not None else 0.5 * (cuda or any(node.get("GPU") for node in nodes))
    gpus *= config.device != "cpu"
    on_gpu = on_cpu = 0
    for node in nodes:
        room = int(min(node.get("CPU", 0) / wanted.cpus, node.get("memory", 0) / max(wanted.memory_gb * 2**30, 1)))
        each = node.get("GPU", 0) * int(1 / gpus + 1e-9) if 0 < gpus < 1 else node.get("GPU", 0) // gpus if gpus else 0
        on_gpu, on_cpu = on_gpu + min(room, int(each)), on_cpu + room - min(room, int(each))
    if config.cluster.autoscale:  # tasks that wait are what makes a cluster grow
        more = max(config.workers or 0, on_gpu + on_cpu, 4)
        on_gpu, on_cpu = (on_gpu + more, on_cpu) if gpus else (0, on_cpu + more)
    if gpus and (cuda or not wanted.use_cpu_nodes or (wanted.gpus and not on_gpu)):
        on_cpu = 0
    on_gpu = min(on_gpu, config.workers or on_gpu)
    on_cpu = min(on_cpu, config.workers - on_gpu if config.workers else on_cpu)
    return [lane for lane in (Lane(gpus, on_gpu), Lane(0, on_cpu)) if lane.slots]


def live_nodes() -> list[dict[str, float]]:
    return [node["Resources"] for node in _import_ray().nodes() if node["Alive"]]


def unmet(config: Config, nodes: list[dict[str, float]]) -> str:
    wanted = config.resources
    gpus = wanted.gpus or 0.5 * config.device.startswith("cuda")
    have = {f"{n.get('CPU', 0):g} CPUs, {n.get('GPU', 0):g} GPUs, {n.get('memory', 0) / 2**30:.1f} GB" for n in nodes}
    return (
        f"resources: no node can give a task {wanted.cpus} CPUs, {gpus:g} GPUs and {wanted.memory_gb:g} GB "
        f"(nodes have {'; '.join(sorted(have)) or 'gone'}). Ask for less, or set cluster.autoscale if it grows."
    )
