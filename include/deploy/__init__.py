"""Setting up the stack in docker-compose.yaml."""
