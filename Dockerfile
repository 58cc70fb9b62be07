# Torch brings its own CUDA libraries; the host supplies only the driver (--gpus, --nv).
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

# Numba's threads need libgomp, and Triton compiles a small launcher in C for each kernel.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 1000 tomocal \
    && install -d -o tomocal /work /work/data /work/outputs

# The libraries take gigabytes, so they come before the code, whose edits then leave them cached.
# CUDA names a build of torch, such as cu126 for an older driver, or cpu. By default it is PyPI's.
ARG CUDA=
WORKDIR /src
COPY containers/libraries.sh pyproject.toml constraints.txt ./
RUN sh libraries.sh "${CUDA}"

COPY README.md ./
COPY conf conf
COPY src src
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps .

# HOME and USER let any --user run, although it has no entry in /etc/passwd.
# The caches are on the mount, so that kernels compile once and not in every container.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    USER=tomocal \
    NUMBA_CACHE_DIR=/work/outputs/.cache/numba \
    TRITON_CACHE_DIR=/work/outputs/.cache/triton \
    MPLCONFIGDIR=/work/outputs/.cache/matplotlib \
    WANDB_DATA_DIR=/work/outputs/.wandb \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /work
VOLUME ["/work/data", "/work/outputs"]
ENTRYPOINT ["tomocal"]
CMD ["--help"]
