FROM rust:1.95-bookworm AS build
WORKDIR /source
# .dockerignore lists what the build reads.
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo build --release --locked && cp target/release/portaria /portaria

FROM debian:bookworm-slim
# Poppler and Tesseract read scans; curl is for the health check.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends \
        ca-certificates curl poppler-utils tesseract-ocr tesseract-ocr-eng tesseract-ocr-por \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /data --no-create-home --shell /usr/sbin/nologin portaria \
    && install --directory --owner portaria --group portaria --mode 700 /data
COPY --from=build /portaria /usr/local/bin/portaria
COPY LICENSE /usr/share/doc/portaria/
COPY config/words/README.md config/words/notices /usr/share/doc/portaria/words/

USER 10001
# Every command finds ./portaria-data here, with no flag.
WORKDIR /data
ENV HF_HOME=/data/models
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=10s --start-period=2m CMD ["curl", "--fail", "--silent", "--noproxy", "*", "http://127.0.0.1:8080/readyz"]
ENTRYPOINT ["portaria"]
CMD ["serve", "--listen", "0.0.0.0:8080"]
