# From the repository's root: docker build -f deploy/Dockerfile -t cuped-stream .
FROM python:3.13-slim AS build
# Kerberos's Python library comes as source on Linux.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev libkrb5-dev
WORKDIR /source
COPY pyproject.toml README.md ./
COPY cuped_stream cuped_stream
RUN python -m venv /opt/cuped && /opt/cuped/bin/pip install --no-cache-dir '.[aws,kerberos]'

FROM python:3.13-slim
RUN apt-get update && apt-get install --yes --no-install-recommends libgssapi-krb5-2 \
    && rm -r /var/lib/apt/lists/*
COPY --from=build /opt/cuped /opt/cuped
RUN useradd --uid 10001 --no-create-home cuped && install -d -o cuped /var/lib/cuped-stream
# A container's loopback is out of reach, so here it listens on all addresses.
ENV PATH=/opt/cuped/bin:$PATH \
    CUPED_HTTP__LISTEN=0.0.0.0:9464 \
    CUPED_KAFKA__STATE_DIR=/var/lib/cuped-stream
USER 10001
EXPOSE 9464
ENTRYPOINT ["cuped-stream"]
CMD ["run", "--config", "/etc/cuped-stream/config.toml"]
