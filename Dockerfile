FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY requirements.lock .
RUN python -m venv /opt/sor-hub \
    && /opt/sor-hub/bin/pip install --no-cache-dir --require-hashes -r requirements.lock
COPY . .
RUN /opt/sor-hub/bin/pip install --no-cache-dir --no-deps .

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
