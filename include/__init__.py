"""What the shipped DAGs need besides the plugin: sample data, SQL, and running them on one machine."""
