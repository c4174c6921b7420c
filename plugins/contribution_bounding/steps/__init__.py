"""The work of each task, free of Airflow: locations in, a small dict out."""
