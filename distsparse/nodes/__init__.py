"""The processes of a run: sensors, their coordinator, and how they are started."""
