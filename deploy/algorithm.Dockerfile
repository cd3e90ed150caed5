# A Python algorithm as an image. From the repository's root:
#   docker build -f deploy/algorithm.Dockerfile -t yolmt-algorithm:local .
ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE}
COPY client/python /usr/src/yolmt
RUN pip install --no-cache-dir /usr/src/yolmt
# Copy your own algorithm here instead.
COPY client/python/examples/hurfin_raynal.py /algorithm.py
USER 10001:10001
ENTRYPOINT ["python", "/algorithm.py"]
