"""Airflow on this machine, behind the make targets."""
