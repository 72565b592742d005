# From the repository's root: docker build -f deploy/Dockerfile -t streamfilter:0.1.0 .
FROM python:3.11-slim AS base
# Numba's cache holds for one kind of CPU only, and the image has to run on any.
ENV PATH=/opt/venv/bin:$PATH \
    NUMBA_CPU_NAME=generic \
    OPENBLAS_NUM_THREADS=1

FROM base AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/venv \
    && pip install --no-cache-dir --constraint constraints.txt '.[avro,protobuf]'
WORKDIR /
RUN NUMBA_CACHE_DIR=/opt/kernels python /source/deploy/image/compile_kernels.py \
    && chmod -R a+rX /opt/kernels

FROM base
COPY --from=build /opt /opt
COPY --chmod=755 deploy/image/entrypoint.sh /usr/local/bin/entrypoint.sh
ENV HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/kernels \
    STREAMFILTER_HTTP=0.0.0.0:9464
USER 10001:10001
WORKDIR /tmp
EXPOSE 9464
ENTRYPOINT ["entrypoint.sh"]
CMD ["worker"]
