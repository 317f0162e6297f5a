"""--predictions: a line for each row, in a file or on an MQTT topic for each sensor."""
