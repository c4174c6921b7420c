FROM python:3.11-slim AS wheels
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY plugins/contribution_bounding plugins/contribution_bounding
COPY include/training include/training
RUN pip wheel --no-deps --wheel-dir /wheels . ./include/training

FROM apache/airflow:slim-3.3.2-python3.11
WORKDIR /opt/airflow

# The trainer has an environment of its own. Point TORCH_INDEX_URL at PyTorch's CPU index for a far smaller image.
ARG TORCH_INDEX_URL
COPY include/training/constraints.txt /tmp/training-constraints.txt
RUN python -m venv .venv-training \
    && .venv-training/bin/pip install --no-cache-dir ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} \
        "$(grep '^torch==' /tmp/training-constraints.txt)"

COPY constraints.txt /tmp/constraints.txt
COPY --from=wheels /wheels /tmp/wheels
RUN .venv-training/bin/pip install --no-cache-dir -c /tmp/training-constraints.txt \
        "$(echo /tmp/wheels/bounded_training-*.whl)[torch,lm,s3]" \
    && pip install --no-cache-dir -c /tmp/constraints.txt apache-airflow-providers-fab \
        "$(echo /tmp/wheels/airflow_provider_contribution_bounding-*.whl)[postgres,s3]"

# Compiled for any processor, since the image may run on another than it was built on.
ENV NUMBA_CACHE_DIR=/opt/airflow/.kernels NUMBA_CPU_NAME=generic
RUN contribution-bounding warm-up && chmod -R g+rwX .kernels

COPY --chown=airflow:root dags dags
COPY --chown=airflow:root include include
# A new volume takes its owner from the folder that it is mounted on.
RUN mkdir -p data logs
