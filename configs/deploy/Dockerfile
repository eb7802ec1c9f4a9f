# An example, which has not been built or run. From the project's root:
#   docker build -f configs/deploy/Dockerfile -t lobofit .
FROM python:3.11
WORKDIR /app
COPY . .
# KubeRay submits through the Jobs API, which needs ray[default].
RUN pip install --no-cache-dir -c constraints.txt ".[all]" "ray[default]"
# GKE mounts NVIDIA's driver here. Without it on the path, GPU pods would solve on their CPUs.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
# The kernels compile at first use, for the processor that they then find.
ENV NUMBA_CACHE_DIR=/tmp/numba WARP_CACHE_PATH=/tmp/warp
