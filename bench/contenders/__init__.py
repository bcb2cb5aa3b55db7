"""One module a system. Each offers context managers that do the untimed set-up and yield what is timed."""
