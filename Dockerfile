# This image has a C++ compiler. Everything that pip fetches is pinned by hash.
FROM python:3.11-bookworm AS build
# `official` compiles QuickFIX's own source release. `wheel` takes quickfix-tls, a third party's build.
ARG QUICKFIX=official
ENV PIP_NO_CACHE_DIR=1
WORKDIR /src

# The compile comes first, so that a change to the hub or its libraries does not repeat it.
COPY requirements-build.lock requirements-quickfix.lock ./
RUN python -m venv /opt/builder \
    && /opt/builder/bin/pip install --require-hashes -r requirements-build.lock
RUN case "$QUICKFIX" in \
        official) CXXFLAGS="-O2 -DNDEBUG -fwrapv" /opt/builder/bin/pip wheel --no-build-isolation \
            --no-deps --require-hashes -r requirements-quickfix.lock --wheel-dir /opt/wheels ;; \
        wheel) ;; \
        *) echo "QUICKFIX must be official or wheel, not $QUICKFIX" >&2; exit 1 ;; \
    esac

COPY requirements.lock .
RUN if [ "$QUICKFIX" = official ]; then sed -i '/^quickfix-tls==/,/[^\\]$/d' requirements.lock; fi \
    && python -m venv /opt/sor-hub \
    && /opt/sor-hub/bin/pip install --require-hashes --only-binary :all: -r requirements.lock

COPY . .
# 1 compiles the hub's order path with mypyc.
ARG SOR_COMPILE=0
RUN /opt/builder/bin/pip wheel --no-build-isolation --no-deps --wheel-dir /opt/wheels . \
    && /opt/sor-hub/bin/pip install --no-index --no-deps /opt/wheels/*.whl

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home --home-dir /var/lib/sor-hub sor-hub
COPY --from=build /opt/sor-hub /opt/sor-hub
ENV PATH=/opt/sor-hub/bin:$PATH
ENV SOR_METRICS_PORT=9100
USER 10001
WORKDIR /var/lib/sor-hub
EXPOSE 9878 8080 9100
HEALTHCHECK --interval=5s --timeout=5s --start-period=60s CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['SOR_METRICS_PORT'])); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
CMD ["sor-hub", "hub"]
