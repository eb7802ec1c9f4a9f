"""Starting or joining Ray, and how many tasks its nodes can hold."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from glob import glob
from math import ceil
from types import ModuleType
from typing import Any

from lobofit.errors import InputError
from pipeline.config.checks import batch_of
from pipeline.config.schema import Cluster, Config
from pipeline.machine import cores

# A worker outlives its tasks, and CUDA reads its list of devices once. So all stay visible, and a task picks its own.
WORKER_ENVIRONMENT = {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1", "OPENBLAS_NUM_THREADS": "1"}
_FORWARDED = ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_REGION", "AWS_DEFAULT_REGION")  # no credentials
_GPU_FILES = ("/dev/nvidiactl", "/dev/dxg")  # on Linux, and under WSL
_LEAST_SHARE = 0.5  # of a GPU. A worker's batches fill it, so more workers would only take memory and cores.
FEEDERS = 15  # the most tasks that read and write for one GPU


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
        options |= {
            "address": "local",
            "include_dashboard": False,
        }
        if config.device == "cpu" or not any(map(os.path.exists, _GPU_FILES)):  # only a GPU's queues hold meshes
            options["object_store_memory"] = 100 << 20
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
class Capacity:
    """How much to keep going."""

    cpus: int = 0  # tasks that solve on a CPU
    solvers: int = 0  # long-lived workers on GPUs
    gpus: float = 0  # that each of those asks for
    feeders: int = 0  # tasks that read and write for them


def request(config: Config) -> dict[str, Any]:
    return {"num_cpus": config.resources.cpus, "memory": int(config.resources.memory_gb * 2**30)}


def capacity(config: Config, nodes: list[dict[str, float]], with_gpus: bool = True) -> Capacity:
    """A GPU gets a core of its node for its worker, and the cores that can feed it. The CPUs that are left solve."""
    wanted, cuda = config.resources, config.device.startswith("cuda")
    gpus = wanted.gpus if wanted.gpus is not None else 1.0 * (cuda or any(node.get("GPU") for node in nodes))
    gpus = (gpus or 1.0 * cuda) * (with_gpus and config.device != "cpu")
    gpus = gpus and max(gpus, _LEAST_SHARE)
    solvers = feeders = cpus = 0
    for node in nodes:
        room = int(min(node.get("CPU", 0) / wanted.cpus, node.get("memory", 0) / max(wanted.memory_gb * 2**30, 1)))
        each = node.get("GPU", 0) * int(1 / gpus) if 0 < gpus < 1 else node.get("GPU", 0) // gpus if gpus else 0
        each = min(room, int(each))
        feeding = max(each, min(room - each, FEEDERS * int(node["GPU"]))) if each else 0
        solvers, feeders, cpus = solvers + each, feeders + feeding, cpus + max(0, room - each - feeding)
    if config.cluster.autoscale:  # work that waits is what makes a cluster grow
        more = max(config.workers or 0, solvers + feeders + cpus, 4)
        solvers, feeders, cpus = (2 * solvers + 1, max(feeders, 1), cpus) if gpus else (0, 0, cpus + more)
    if gpus and (cuda or not wanted.use_cpu_nodes or (wanted.gpus and not solvers)):
        cpus = 0
    most = config.workers or solvers + feeders + cpus
    solvers, feeders = min(solvers, most), min(feeders, most)
    return Capacity(min(cpus, most - feeders), solvers, gpus if solvers else 0, feeders)


@dataclass(frozen=True)
class Size:
    """What work is placed by."""

    gpus: int  # workers on GPUs
    cores: int  # CPU tasks that could run if there were no such workers


def size(config: Config, nodes: list[dict[str, float]], with_gpus: bool = True) -> Size:
    """Of the nodes that are there. A cluster that has no GPU yet, but may gain some, counts as having one."""
    fixed = replace(config, cluster=Cluster())
    may_join = config.cluster.address and not batch_of(config.batch)  # CPUs keep `batch` only for their own work
    if not capacity(fixed, nodes).solvers and (may_join or capacity(config, nodes).solvers):
        nodes = [*nodes, gpu_node(config)]
    return Size(capacity(fixed, nodes, with_gpus).solvers, capacity(fixed, nodes, with_gpus=False).cpus)


def gpu_node(config: Config) -> dict[str, float]:
    """A node with room for a GPU's worker and all of its feeders, to stand for those that cannot be seen."""
    gpus = ceil(config.resources.gpus or 1)
    return {"GPU": gpus, "CPU": (FEEDERS + 1) * gpus * config.resources.cpus, "memory": float("inf")}


def local_node(config: Config) -> dict[str, float]:
    """About what Ray would find on this machine, without starting it. Memory is not counted."""
    gpus = len(glob("/dev/nvidia[0-9]*") or glob("/dev/dxg"))
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        gpus = min(gpus, sum(name not in ("", "-1") for name in visible.split(",")))
    cpus = config.workers * config.resources.cpus if config.workers else cores()
    return {"GPU": gpus, "CPU": cpus, "memory": float("inf")}


def live_nodes() -> list[dict[str, float]]:
    return [node["Resources"] for node in _import_ray().nodes() if node["Alive"]]


def unmet(config: Config, nodes: list[dict[str, float]]) -> str:
    wanted = config.resources
    gpus = wanted.gpus or 1 * config.device.startswith("cuda")
    have = {f"{n.get('CPU', 0):g} CPUs, {n.get('GPU', 0):g} GPUs, {n.get('memory', 0) / 2**30:.1f} GB" for n in nodes}
    driver = " Ray finds a GPU only where NVIDIA's driver is installed." * (
        gpus > 0 and not any(n.get("GPU") for n in nodes)
    )
    return (
        f"resources: no node can give a task {wanted.cpus} CPUs, {gpus:g} GPUs and {wanted.memory_gb:g} GB "
        f"(nodes have {'; '.join(sorted(have)) or 'gone'}). Ask for less, or set cluster.autoscale if it grows.{driver}"
    )
