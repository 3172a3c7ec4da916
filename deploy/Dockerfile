# From the top of the repository: docker build -f deploy/Dockerfile -t reddle .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /out

FROM debian:bookworm-slim
COPY --from=build /out/bin/reddle /usr/local/bin/
COPY deploy/entrypoint deploy/healthcheck /usr/local/bin/
RUN for name in redis-server redis-cli; do ln -s reddle "/usr/local/bin/$name"; done \
    && install -d -o 999 -g 999 /data
WORKDIR /data
VOLUME /data
# No client of a container is on its loopback interface. Set a password before you publish the port.
ENV REDDLE_PROTECTED_MODE=no
EXPOSE 6379
HEALTHCHECK --interval=5s CMD ["healthcheck"]
# It starts as root, and runs the server as user 999.
ENTRYPOINT ["entrypoint"]
CMD ["reddle"]
