# srff-dask is not on PyPI, so build from the root of a clone:
#
#     docker build -f cluster/kubernetes/Dockerfile -t registry.example.com/srff-dask:1 .
#
# For more formats, add for example: --build-arg EXTRAS=tables,s3,http,delta,hdf5,excel
FROM python:3.13-slim AS build

ARG EXTRAS=tables,s3,http
COPY pyproject.toml README.md LICENSE /src/
COPY srff_dask /src/srff_dask
RUN python -m venv --without-pip /opt/srff \
    && pip --python /opt/srff/bin/python install --no-cache-dir --no-compile "/src[$EXTRAS]"
COPY cluster/kubernetes/prepare_image.py /src/
RUN /opt/srff/bin/python -P /src/prepare_image.py

FROM python:3.13-slim

COPY --from=build /opt/srff /opt/srff
ENV PATH=/opt/srff/bin:$PATH
USER 1000:1000
ENTRYPOINT ["srff-dask"]
