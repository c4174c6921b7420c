"""The report in the Airflow UI."""
