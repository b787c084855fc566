//! Inner loops of the samplers.
