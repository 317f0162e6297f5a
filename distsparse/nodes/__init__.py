"""The sensor loop, the coordinator, and the job that holds them."""
