ARG PYTHON_IMAGE=python:3.14-slim

FROM ${PYTHON_IMAGE} AS build
RUN python -m venv /opt/venv
COPY requirements.txt /tmp/
RUN /opt/venv/bin/pip install --no-cache-dir --require-hashes -r /tmp/requirements.txt
# .dockerignore lets in only the source.
COPY . /app
RUN find /app -type f ! -name '*.*' -delete && /opt/venv/bin/python -m compileall -q /app \
    && chmod -R a+rX /app && ln -s /data /app/data
# A deployment's own health check may name the probe where earlier releases had it.
RUN mkdir -p /app/transport && ln -sf ../aiogram_keel/_probe.py /app/transport/probe.py

FROM ${PYTHON_IMAGE}
ARG APT_PACKAGES=""
RUN [ -z "$APT_PACKAGES" ] || { apt-get update && apt-get install -y --no-install-recommends \
    $APT_PACKAGES && rm -rf /var/lib/apt/lists/*; }
RUN useradd --uid 10001 --no-create-home bot && install -d -o bot -g bot /data
COPY --from=build /opt/venv /opt/venv
COPY --from=build /app /app
ENV PATH=/opt/venv/bin:$PATH HOST=0.0.0.0 PORT=8080 DATABASE_URL=sqlite:////data/bot.db
# Your code's relative paths start at the source, and data/ leads to the volume. Those in the
# settings start at /, so the sqlite:///data/bot.db of a local .env is in the volume too.
ENV SETTINGS_ROOT=/
WORKDIR /app
USER 10001
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s CMD ["python", "/app/aiogram_keel/_probe.py"]
ENTRYPOINT ["python", "/app/bot.py"]
