//! Correlation functions evaluated over many distances.
