"""Running a training function, for the command or for a task."""
