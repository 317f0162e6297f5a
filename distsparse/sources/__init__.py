"""Reading a sensor's rows from files, a pipe or MQTT, and the files that go with them: the truth and the topology."""
