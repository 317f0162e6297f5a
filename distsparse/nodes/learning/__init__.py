"""What a learning sensor, a forwarding sensor and the fusion centre share: rounds, their instants, and the model."""
