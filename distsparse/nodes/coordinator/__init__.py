"""The coordinator process.

Its decisions are a state machine (protocol.py, run.py, and membership.py or fusion.py) that takes events and returns
instructions (events.py). process.py connects that to the transport, recorder.py to the results, and under fusion
centre_trainer.py to the model.
"""
