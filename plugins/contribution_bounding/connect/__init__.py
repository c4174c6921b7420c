"""From a name or an Airflow connection to an engine or a store."""
