"""The outline of each step, once, over a backend and free of Airflow: a typed request in, a typed result out."""
