# Build from the top of the checkout:  docker build -f docker/Dockerfile -t eit-oed .
# Run:  docker run --rm -u "$(id -u)" -v "$PWD:/work" eit-oed design study.toml --out run
ARG BASE=condaforge/miniforge3
FROM ${BASE}

COPY . /opt/src
RUN /opt/src/docker/install && install -d -o 1000 /work

ENV PATH=/opt/eit-oed/bin:$PATH EIT_OED_CACHE=/opt/eit-oed/forms MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /work
ENTRYPOINT ["eit-oed"]
CMD ["--help"]
