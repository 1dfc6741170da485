# Build from the top of the checkout:  docker build -f docker/Dockerfile -t eit-oed .
# Run:  docker run --rm -u "$(id -u)" -v "$PWD:/work" eit-oed design study.toml --out run
ARG BASE=debian:trixie-slim
FROM ${BASE}

COPY . /opt/src
RUN /opt/src/docker/install /opt/src && rm -r /opt/src

ENV PATH=/opt/eit-oed/bin:$PATH EIT_OED_CACHE=/opt/eit-oed/forms MPLCONFIGDIR=/tmp/matplotlib
RUN useradd --create-home --uid 1000 eit && install -d -o eit /work
USER eit
WORKDIR /work
ENTRYPOINT ["eit-oed"]
CMD ["--help"]
