# Airflow 3 with LocalExecutor and PostgreSQL. `make up` writes the secrets to .env and starts it.
x-airflow: &airflow
  build: .
  environment: &environment
    AIRFLOW__CORE__EXECUTOR: LocalExecutor
    AIRFLOW__CORE__PARALLELISM: "2"
    AIRFLOW__CORE__AUTH_MANAGER: airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager
    AIRFLOW__CORE__LOAD_EXAMPLES: "false"
    AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION: "false"
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run make .env first}
    AIRFLOW__API__SECRET_KEY: ${API_SECRET_KEY:?run make .env first}
    AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run make .env first}
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg://airflow:${POSTGRES_PASSWORD:?run make .env first}@postgres:5432/airflow
    AIRFLOW_CONN_SAMPLE_MESSAGES: postgres://sample_reader:${SAMPLE_PASSWORD:?run make .env first}@postgres:5432/sample
    BOUNDING_OUTPUT: /opt/airflow/data/messages
    BOUNDING_STAGING: /opt/airflow/data/staging
    BOUNDING_TRAINING_PYTHON: /opt/airflow/.venv-training/bin/python
    GX_ANALYTICS_ENABLED: "false"
    SCARF_ANALYTICS: "false"
  volumes:
    - data:/opt/airflow/data
    - logs:/opt/airflow/logs
  restart: unless-stopped

x-patience: &patience
  interval: 20s
  timeout: 30s
  retries: 5
  start_period: 60s

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: airflow
      POSTGRES_DB: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make .env first}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      <<: *patience
      test: [CMD, pg_isready, --host, 127.0.0.1, --port, "5432"]
      interval: 5s
    restart: unless-stopped

  init:
    <<: *airflow
    command: [python, -m, include.deploy.initialise]
    environment:
      <<: *environment
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run make .env first}
    depends_on:
      postgres: {condition: service_healthy}
    restart: "no"

  api-server:
    <<: *airflow
    command: [api-server]
    ports:
      - 127.0.0.1:8080:8080
    depends_on:
      init: {condition: service_completed_successfully}
    healthcheck:
      <<: *patience
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:8080/api/v2/monitor/health"]

  scheduler:
    <<: *airflow
    command: [scheduler, --skip-serve-logs] # the API server reads them from the shared volume
    depends_on:
      api-server: {condition: service_healthy}
    healthcheck:
      <<: *patience
      test: [CMD, airflow, jobs, check, --job-type, SchedulerJob, --local]

  dag-processor:
    <<: *airflow
    command: [dag-processor]
    depends_on:
      init: {condition: service_completed_successfully}
    healthcheck:
      <<: *patience
      test: [CMD, airflow, jobs, check, --job-type, DagProcessorJob, --local]

volumes:
  data:
  logs:
  postgres:
