services:
  reddle:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: ["--appendonly", "yes", "--loglevel", "notice"]
    environment:
      REDDLE_MAXMEMORY: "256mb"
      REDDLE_METRICS_PORT: "9121"
    ports:
      - "127.0.0.1:6379:6379"
      - "127.0.0.1:9121:9121"
    volumes:
      - data:/data
    healthcheck:
      test: ["CMD", "healthcheck"]
      interval: 2s

volumes:
  data:
