# PyPI's torch brings its own CUDA libraries; the host supplies only the driver (--gpus, --nv).
FROM python:3.11-slim-bookworm AS build

WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY conf conf
COPY src src
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm

COPY --from=build /opt/venv /opt/venv
RUN useradd --create-home --uid 1000 tomocal \
    && install -d -o tomocal /work /work/data /work/outputs

# Caches go to /tmp, so that any --user and Apptainer's read-only image work.
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    WANDB_CACHE_DIR=/tmp/wandb \
    WANDB_CONFIG_DIR=/tmp/wandb \
    WANDB_DATA_DIR=/work/outputs/.wandb \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /work
VOLUME ["/work/data", "/work/outputs"]
ENTRYPOINT ["tomocal"]
CMD ["--help"]
