# srff-dask is not on PyPI, so build from the root of a clone:
#
#     docker build -f cluster/kubernetes/Dockerfile -t registry.example.com/srff-dask:1 .
FROM python:3.13-slim

COPY pyproject.toml README.md LICENSE /src/
COPY srff_dask /src/srff_dask
RUN pip install --no-cache-dir '/src[tables,hdf5,netcdf,excel,delta,s3,http]'

USER 1000
ENTRYPOINT ["srff-dask"]
