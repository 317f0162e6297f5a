FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE /source/
COPY distsparse /source/distsparse
RUN pip install --no-cache-dir "/source[mqtt]" \
    && useradd --create-home --uid 1000 distsparse \
    && install -d -o distsparse /state /public /results

USER distsparse
WORKDIR /state
ENV NUMBA_CACHE_DIR=/var/tmp/compiled OPENBLAS_NUM_THREADS=1
# Compile once here, not in every container.
RUN distsparse demo --out /tmp/warm --quiet \
    && distsparse run /tmp/warm/data/sensor-01.csv --solver dista --alpha 1 --max-sweeps 1 --out /tmp/warm/dista --quiet \
    && rm -r /tmp/warm

COPY docker/demo /demo
ENTRYPOINT ["distsparse"]
CMD ["--help"]
