ARG BASE=debian:13-slim
FROM ${BASE}

# DOLFINx compiles forms at run time, so the compiler stays.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libopenblas0-serial openmpi-bin python3-dev python3-dolfinx-real \
        python3-h5py python3-matplotlib python3-openpyxl python3-scipy python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE CITATION.cff /opt/fcn-fem/
COPY fcn_fem /opt/fcn-fem/fcn_fem
COPY demos /opt/fcn-fem/demos
COPY meshes /opt/fcn-fem/meshes
COPY tools/container-entry /usr/local/bin/
RUN python3 -m venv --system-site-packages /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir /opt/fcn-fem \
    && rm -rf /opt/fcn-fem/build /opt/fcn-fem/fcn_fem* \
    && useradd --uid 1000 fcn \
    && install --directory --owner fcn --group fcn /data

ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin
WORKDIR /data
# The entry point gives up root for the owner of /data, which no USER line could know.
ENTRYPOINT ["container-entry"]
